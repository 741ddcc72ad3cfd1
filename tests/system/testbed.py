"""A server, 3 gateways and 9 workers, each in a network namespace and started from its kit.

One worker's link loses a tenth of its packets. One site is cut off and restored, and then has to
train alone while the other two are cut off. Whichever sites the planner prefers, a cut thus hits
one at work, and one that has returned must work. It needs root, iproute2, nftables and Mosquitto.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.kits import provision, start_device
from tests.harness.namespaces import Network
from tests.harness.runs import HGC_FL, Run

GATEWAYS = ("north", "south", "west")
WORKERS = tuple(f"{gateway}/pi-{number}" for gateway in GATEWAYS for number in (1, 2, 3))
LOSSY, CUT = "north/pi-1", "west"


def run_system_test(folder, training, rounds, pythons=()):
    """Run the system test in `folder`, and return what happened, by label.

    `training` holds keys of `[training]`. The last workers run on the interpreters in `pythons`.
    """
    kits, path = folder / "kits", folder / "fleet.toml"
    interpreters = dict(zip(reversed(WORKERS), pythons, strict=False))
    with Network(["server", *GATEWAYS, *WORKERS]) as network:
        path.write_text(_fleet(network.addresses, training))
        provision(path, kits)
        for device in (*WORKERS, *GATEWAYS):
            python = interpreters.get(device, sys.executable)
            network.enter_context(start_device(kits, device, python, network.on(device)))
        server, serve = network.on("server"), ("serve", kits / "server")

        doctor = [*server, *HGC_FL, "doctor", kits / "server", "--json", "--wait", "60"]
        findings = json.loads(subprocess.run(doctor, stdout=subprocess.PIPE, timeout=300).stdout)
        assert findings["healthy"], findings

        # Uncoded training needs every worker, so it shows that each one computes correctly.
        everyone = Run(folder / "everyone")
        with everyone.running(*serve, "--scheme", "uncoded", "--rounds", 5, prefix=server):
            everyone.wait(timeout_s=300)
        assert not everyone.notices("warning"), everyone.output

        # It also times every link in every round. `auto` leaves a bad one idle after a transfer or
        # two, and those are few packets to count.
        network.lose(LOSSY, LOSSY.partition("/")[0], 10)
        lossy = Run(folder / "lossy")
        with lossy.running(*serve, "--scheme", "uncoded", "--rounds", 100, prefix=server):
            lossy.wait(timeout_s=300)

        run = Run(folder / "faults")
        with run.running(*serve, "--rounds", 1_000_000, prefix=server):
            run.until_round(rounds // 2, 300)
            with _cut_off(network, run, [CUT]):
                _wait_for_rounds(run, without=[CUT])
            others = [name for name in GATEWAYS if name != CUT]
            with _cut_off(network, run, others):
                _wait_for_rounds(run, without=others)
            run.until_round(run.done + rounds // 2, 300)
            run.process.terminate()
            run.wait(130)

    errors = [
        reference.distance(r.model, reference.logistic(load_fleet(path, {"rounds": r.done})))
        for r in (everyone, lossy, run)
    ]
    boards = load_fleet(lossy.out / "profile.toml").boards
    rates = {device: board.failure_rate for device, board in boards.items()}
    assert max(errors) < 1e-4, f"the weights are off by {errors}"
    assert 0.04 < rates[LOSSY] < 0.2, rates
    assert max(rate for device, rate in rates.items() if device != LOSSY) < 0.02, rates
    facts = {report["device"]: report["facts"] for report in findings["devices"]}
    return {
        "other interpreters": {device: facts[device] for device in interpreters},
        "rounds": run.done,
        "mean round in ms": round(run.mean_ms(), 1),
        "accuracy": [line["accuracy"] for line in run.rounds if line["accuracy"]][-1],
        "relative error": max(errors),
        "failure rates": rates,
    }


@contextmanager
def _cut_off(network, run, sites):
    """Drop all packets between the server and `sites`, and wait for the run to see them leave.

    At the end of the context, restore the links and wait for the sites to join again.
    """

    def wait_for(kind, change):
        before = {site: len(run.notices(kind, site)) for site in sites}
        for site in sites:
            change(site)
        run.until(
            lambda: all(len(run.notices(kind, site)) > before[site] for site in sites),
            f"{' and '.join(sites)} to have {kind}",
        )

    wait_for("left", lambda site: network.lose(site, "server", 100))
    yield
    wait_for("joined", lambda site: network.restore(site, "server"))


def _wait_for_rounds(run, without):
    """Wait for 20 more rounds, and check that they used none of the sites in `without`."""
    first = run.done + 1
    run.until_round(first + 20)
    used = {site for line in run.rounds[first:] for site in line["gateways"]}
    assert used.isdisjoint(without), f"{used} replied, although {without} were cut off"


def _fleet(addresses, training):
    """Return the text of the fleet file."""
    lines = ["[training]", *(f"{key} = {json.dumps(value)}" for key, value in training.items())]
    lines += ["[network]", f'server-host = "{addresses["server"]}"', "keepalive-s = 5"]
    for name in GATEWAYS:
        lines += ["[[gateway]]", f'name = "{name}"', f'host = "{addresses[name]}"']
        lines.append('worker = [{ name = "pi", count = 3 }]')
    return "\n".join(lines) + "\n"


def main():
    parser = argparse.ArgumentParser("python -m tests.system.testbed", description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="MNIST's folder")
    parser.add_argument("--rounds", type=int, default=1000, help="besides those during the cuts")
    parser.add_argument("--python", type=Path, action="append", default=[], help="for one worker")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the kits and runs")
    given = parser.parse_args()
    training = {"dataset": "mnist", "data-dir": str(given.data_dir.absolute())}
    pythons = [python.absolute() for python in given.python]
    with tempfile.TemporaryDirectory(prefix="hgc-testbed-") as scratch:
        folder = (given.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for key, value in run_system_test(folder, training, given.rounds, pythons).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
