"""Trains on logs that grow and rotate, through power cuts, and looks for the data everywhere."""

import argparse
import os
import random
import re
import struct
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from broker.process import listening
from device_agents.kit.storage import read_kit, read_server_endpoint
from hgc_fl.fleet import load_fleet
from hgc_fl.provisioning.server_kit import ServerKit
from tests.harness import reference, sensors
from tests.harness.kits import kit_of, on_loopback, provision, start_device
from tests.harness.runs import Run, wait_until
from tests.harness.taps import tapped

SHARES = {"a/w-1": "device", "a/w-2": "device", "b/w-1": "site", "b": "site", "c/w-1": "fleet"}
FLEET = """
[training]
task = "unhurried:Unhurried"
batch-size = 0
patience-s = 120
[[gateway]]
name = "a"
worker = [{ name = "w-1", data = "logs/a-w-1" }, { name = "w-2", data = "logs/a-w-2" }]
[[gateway]]
name = "b"
data = "logs/b"
worker = [{ name = "w-1", data = "logs/b-w-1", share = "site" }, { name = "w-2" }]
[[gateway]]
name = "c"
worker = [{ name = "w-1", data = "logs/c-w-1", share = "fleet" }, { name = "w-2" }]
"""
TASK = """
import time

from device_agents.tasks.logistic import Logistic


class Unhurried(Logistic):
    def gradient(self, x, y, rng):
        time.sleep(0.04)
        return super().gradient(x, y, rng)
"""
ROWS_AT_FIRST, ROWS_A_FILE = 250, 100


class Logger:
    """A data logger that appends half a row at a time, and rotates its log.

    Every tenth row has its `marker`, a number by which its data can be found elsewhere.
    """

    def __init__(self, folder, number):
        self.marker, self.written, self.lock = 20.0 + number + 0.1234567, 0, threading.Lock()
        table = sensors.write_table(folder.with_suffix(".all"), 20_000, seed=number)
        self.header, *self.rows = table.read_text().splitlines(keepends=True)
        for place in range(0, len(self.rows), 10):
            *first, _, label = self.rows[place].split(",")
            self.rows[place] = ",".join([*first, str(self.marker), label])
        self.folder, self._log, self._rest = folder, folder / "log.csv", ""
        folder.mkdir(parents=True)
        while self.written < ROWS_AT_FIRST:
            self.append()

    def append(self):
        with self.lock:
            if text := self._rest:
                self._rest, self.written = "", self.written + 1
            else:
                row = self.rows[self.written % len(self.rows)]
                text, self._rest = row[:-4], row[-4:]
                if self.written % ROWS_A_FILE == 0:
                    self._rotate()
            with self._log.open("a") as file:
                file.write(text)

    def lose_the_tail(self, rng):
        """Append the NUL bytes that a power cut leaves in place of the latest writes."""
        with self._log.open("ab") as file:
            file.write(bytes(rng.randrange(2, 60)))

    def _rotate(self):
        for age in reversed(range(self.written // ROWS_A_FILE)):
            old = self._log.with_name(f"log.csv.{age}") if age else self._log
            old.rename(self._log.with_name(f"log.csv.{age + 1}"))
        self._log.write_text(self.header)


def cut_power(kit, logger, rng):
    """Damage a board's files as a power cut might, and return how many cached files were hit.

    A third of the cache is emptied or zeroed, though it was synced, and all times go back an hour.
    """
    files, damaged = [path for path in (kit / "cache").rglob("*") if path.is_file()], 0
    for path in files:
        if rng.random() < 1 / 3:
            path.chmod(0o644)
            path.write_bytes(bytes(rng.choice([0, path.stat().st_size])))
            damaged += 1
    with logger.lock if logger else ExitStack():
        if logger:
            logger.lose_the_tail(rng)
            files += logger.folder.iterdir()
        for path in files:
            os.utime(path, (time.time() - 3600,) * 2)
    return damaged


def allowed(home, places):
    """Return those of `places`, which are disks and brokers, that the data of `home` may reach."""
    site, share = home.partition("/")[0], SHARES[home]
    if share == "site":
        return {place for place in places if place.split()[-1].partition("/")[0] == site}
    return {f"disk of {home}"} if share == "device" else set(places)


def run_system_test(folder, seed, rounds, cuts):
    """Run the system test in `folder`, and return what happened, by label.

    Raise `AssertionError` if the weights are wrong, or data has gone beyond its `share`.
    """
    rng, kits, path = random.Random(seed), folder / "kits", folder / "fleet.toml"
    loggers = {
        home: Logger(folder / "logs" / home.replace("/", "-"), number)
        for number, home in enumerate(SHARES)
    }
    (folder / "unhurried.py").write_text(TASK)
    path.write_text(on_loopback(FLEET))
    provision(path, kits, "--insecure")
    devices, run, ended = load_fleet(path).devices, Run(folder / "run"), threading.Event()

    def log():
        while not ended.wait(0.02):
            for logger in loggers.values():
                logger.append()

    with ExitStack() as stack:
        boards = {device: stack.enter_context(ExitStack()) for device in devices}
        for device, board in boards.items():
            board.enter_context(start_device(kits, device))
        stack.enter_context(ServerKit.open(kits / "server").broker())
        endpoints = {site: read_kit(kit_of(kits, site)).site for site in "abc"}
        endpoints["server"] = read_server_endpoint(kits / "server")
        for endpoint in endpoints.values():
            wait_until(lambda e=endpoint: listening(e.port), "a broker")
        taps = {name: stack.enter_context(tapped(e)) for name, e in endpoints.items()}
        (logging := threading.Thread(target=log)).start()
        stack.callback(logging.join)
        stack.callback(ended.set)
        stack.enter_context(run.running("serve", kits / "server", "--rounds", rounds))
        run.until_round(1)
        at_most = {home: logger.written for home, logger in loggers.items()}
        victims, damaged = [], 0
        while len(victims) < cuts:
            victims += rng.sample(devices, min(len(devices), cuts - len(victims)))
        for number, device in enumerate(victims, 1):
            run.until_round(number * rounds // (cuts + 2), 300)
            boards[device].close()
            damaged += cut_power(kit_of(kits, device), loggers.get(device), rng)
            boards[device].enter_context(start_device(kits, device))
        last_cut = run.done
        run.wait(0, 600)

    counts, tables = {}, {}
    for notice in run.notices("note"):
        if found := re.match(r"(\S+) has ([\d,]+) samples", notice["text"]):
            counts[found[1]] = int(found[2].replace(",", ""))
    for home, logger in loggers.items():
        assert ROWS_AT_FIRST <= counts[home] <= at_most[home] + 1 < logger.written
        tables[home] = logger.folder.with_suffix(".start")
        tables[home].write_text(logger.header + "".join(logger.rows[: counts[home]]))
    error = reference.distance(run.model, sensors.pooled(tables, rounds))
    assert last_cut < rounds, "the last cut came too late"
    assert not any(line.get("missing") for line in run.rounds)
    assert error < 1e-4, f"the weights are off by {error:.1e}"

    def content(*folders):
        return b"".join(p.read_bytes() for f in folders for p in f.rglob("*") if p.is_file())

    places = {f"disk of {device}": content(kit_of(kits, device)) for device in devices}
    places["disk of server"] = content(kits / "server", run.out) + run.log.read_bytes()
    places |= {f"broker of {name}": tap.heard for name, tap in taps.items()}
    reached = {}
    for home, logger in loggers.items():
        forms = struct.pack("<d", logger.marker), str(logger.marker).encode()
        found = {place for place, data in places.items() if any(form in data for form in forms)}
        assert found <= allowed(home, places), f"the data of {home} is on {sorted(found)}"
        assert len(found) > 1 or SHARES[home] == "device", f"the search misses that of {home}"
        reached[f"the marker of {home} ({SHARES[home]})"] = ", ".join(sorted(found))
    return {
        "power cuts": dict(Counter(victims)),
        "cached files damaged": damaged,
        "rows at the start": counts,
        "rows at the end": {home: logger.written for home, logger in loggers.items()},
        "devices quarantined": sorted({notice["device"] for notice in run.notices("fault")}),
        "relative error": error,
        **reached,
    }


def main():
    parser = argparse.ArgumentParser("python -m tests.system.power_cuts", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--cuts", type=int, default=30)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-power-") as scratch:
        folder = (given.keep or Path(scratch)).absolute()
        for key, value in run_system_test(folder, given.seed, given.rounds, given.cuts).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
