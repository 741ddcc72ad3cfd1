"""Rounds in which all devices are late for one cause: too few cores, or radios that sleep."""

import os
import time
from contextlib import ExitStack

from benchmarks.bench import Row
from hgc_fl.fleet import load_fleet
from tests.harness.kits import on_loopback, provision, start_device
from tests.harness.relays import Radios
from tests.harness.runs import ROOT, fleet_text

_SLEEPER = ROOT / "benchmarks" / "links_app"
_SLEEP = "    time.sleep(max(0.0, due - time.monotonic()))\n"
_SPIN = """\
    until = time.process_time() + seconds
    while time.process_time() < until:
        pass
"""


def _gone(run):
    """Return the devices that a run reported gone."""
    return {notice["device"] for notice in run.notices("left")}


def _nobody_gone(what, run, fleet):
    return Row(f"{what}: devices reported gone, of all", len(_gone(run)), len(fleet.devices), "", 0)


def _beside_uncoded(bench, what, path, *flags):
    """Yield rows that show whether `auto` is slower than `uncoded`, or blames healthy devices."""
    uncoded, auto = (bench.emulate(path, *flags, "--scheme", s) for s in ("uncoded", "auto"))
    yield Row(
        f"{what}: `auto`, beside `uncoded`",
        auto.mean_ms(2),
        uncoded.mean_ms(2),
        "ms",
        1.1,
        whole=auto.mean_ms(),
    )
    yield _nobody_gone(what, auto, load_fleet(path))
    profile = load_fleet(auto.out / "profile.toml")
    worst = max(board.failure_rate or 0.0 for board in profile.boards.values())
    yield Row(f"{what}: the highest failure rate, beside its limit", worst, 0.1, "", 1)


def crowd(bench):
    """Measure 400 emulated workers, which is a crowd for a few cores."""
    path = bench.write("crowd", fleet_text(10, 40, "[training]\nrounds = 12", "shard-ms = 2000"))
    yield from _beside_uncoded(bench, "10 x 40", path)


def busy_cores(bench):
    """Measure an app whose partitions together keep all cores busy for 2 s a round."""
    (app := bench.scratch / "spinner").mkdir()
    source = (_SLEEPER / "sleeper.py").read_text()
    assert _SLEEP in source
    (app / "sleeper.py").write_text(source.replace(_SLEEP, _SPIN))
    (app / "pyproject.toml").write_text((_SLEEPER / "pyproject.toml").read_text())
    config = f"rounds=15 trained-mb=0.01 seconds={2 * len(os.sched_getaffinity(0)) / 12:.3f}"
    path = bench.write("busy", fleet_text(3, 4))
    yield from _beside_uncoded(
        bench, "Busy cores, 3 x 4", path, "--app", app, "--run-config", config
    )


def thousand(bench):
    """Measure an emulation of 1,000 workers."""
    path = bench.write("thousand", fleet_text(20, 50, "[training]\nrounds = 8", "shard-ms = 2000"))
    started = time.monotonic()
    run = bench.emulate(path)
    others_s = time.monotonic() - started - sum(line["seconds"] for line in run.rounds)
    yield Row(
        "20 x 50: a round, beside a shard's time", run.mean_ms(2), 2000, "ms", whole=run.mean_ms()
    )
    yield Row("20 x 50: starting and ending, beside `--wait`", others_s, 120, "s")
    yield _nobody_gone("20 x 50", run, load_fleet(path))


def radios(bench):
    """Measure rounds on Wi-Fi that saves power, beside Wi-Fi that stays awake."""
    awake, asleep = (_behind_relays(bench, asleep) for asleep in (False, True))
    what = "Sleeping radios, 2 x 4"
    yield Row(f"{what}: a round, beside awake", asleep.mean_ms(), awake.mean_ms(), "ms", 1.2)
    computed, used = (sum(line[key] for line in asleep.rounds) for key in ("computed", "used"))
    yield Row(f"{what}: calls, beside results used", computed, used, "", 1.1)
    yield _nobody_gone(what, asleep, load_fleet(bench.scratch / "radios-True.toml"))


def _behind_relays(bench, asleep):
    """Return a run on real kits, whose workers reach their brokers through `Radios`."""
    path = bench.write(f"radios-{asleep}", on_loopback(fleet_text(2, 4)))
    kits, fleet = path.with_suffix(""), load_fleet(path)
    provision(path, kits, "--app", _SLEEPER)
    with Radios(asleep) as relays, ExitStack() as devices:
        for device in fleet.devices:
            if device not in fleet.workers:
                relays.put_before(kits, device)
            devices.enter_context(start_device(kits, device))
        config = "rounds=40 trained-mb=0.01 seconds=1.0"
        run = bench.new_run().complete("serve", kits / "server", "--run-config", config)
    assert bool(relays.held) == asleep
    return run
