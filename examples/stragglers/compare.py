"""Compares exact schemes, dropping and a quorum under one generated trace, over three seeds."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

import hgc_fl

METHODS = {
    "uncoded": {"scheme": "uncoded"},
    "hgc": {"scheme": "hgc"},
    "auto": {"scheme": "auto"},
    "greedy": {"scheme": "greedy"},
    "quorum": {"scheme": "uncoded", "quorum": 0.6},
}
SITES, WORKERS, SHARD_MS = 3, 4, 50


def write_trace(path, rng):
    """Write an hour of one board: calm for 20 s on average, then 4 to 10 times slower for 5 s."""
    lines, seconds = ["seconds,shard-ms"], 0.0
    while seconds < 3600:
        for factor, mean_s in ((1, 20), (rng.uniform(4, 10), 5)):
            lines.append(f"{seconds:.1f},{factor * SHARD_MS:.0f}")
            seconds += 0.1 + round(rng.exponential(mean_s), 1)
    path.write_text("\n".join(lines) + "\n")


def traced_fleet(folder):
    """Return the fleet as a dict, having written a trace for each of its boards into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, gateways = np.random.default_rng(0), []
    for site in (f"site-{number}" for number in range(1, SITES + 1)):
        for number in range(1, WORKERS + 1):
            write_trace(folder / f"{site}-{number}.csv", rng)
        boards = {"name": "pi", "count": WORKERS, "trace": folder / f"{site}-{{n}}.csv"}
        boards |= {"shard-ms": SHARD_MS, "jitter-ms": 5, "transfer-ms": 2}
        gateways.append({"name": site, "transfer-ms": 10, "worker": boards})
    return {
        "training": {"shards": 24, "dirichlet": 0.1, "learning-rate": 0.05, "evaluate-every": 1},
        "coding": {"gateway-stragglers": 0, "worker-stragglers": 1},
        "gateway": gateways,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/stragglers"))
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--target", default="0.95", help="the accuracy to reach")
    given = parser.parse_args()

    fleet, folders = traced_fleet(given.out / "traces"), []
    for name, settings in METHODS.items():
        for seed in (1, 2, 3):
            out = given.out / f"{name}-{seed}"
            run = hgc_fl.simulate(
                fleet, out=out, overwrite=True, rounds=given.rounds, seed=seed, **settings
            )
            print(f"{out.name}: {run.summary['seconds']:.0f} virtual seconds", file=sys.stderr)
            folders.append(out)

    options = ["--target", given.target, "--export", given.out, "--out", given.out / "report.html"]
    subprocess.run([sys.executable, "-m", "hgc_fl", "report", *folders, *options], check=True)
    print(f"The figure is {given.out / 'accuracy.svg'}")


if __name__ == "__main__":
    main()
