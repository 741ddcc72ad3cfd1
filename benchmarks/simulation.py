"""How close `simulate --train` comes to `emulate` while a fleet changes."""

import numpy as np

import hgc_fl
from benchmarks.bench import Row
from tests.harness.runs import event_text, fleet_text

_BOARD = "shard-ms = 60, jitter-ms = 5, transfer-ms = 3"
_METHODS = {
    "`uncoded`": {"scheme": "uncoded"},
    "`hgc`": {"scheme": "hgc"},
    "`auto`": {"scheme": "auto"},
    "`greedy`": {"scheme": "greedy"},
    "a quorum": {"scheme": "uncoded", "quorum": 0.6},
}


def traces(bench):
    """Measure the mean round of a simulation beside an emulation's, on three changing fleets."""
    for name, text in _fleets(bench.scratch).items():
        path = bench.write(name, text)
        for method, keys in _METHODS.items():
            emulated = bench.emulate(path, *(f"--{key}={value}" for key, value in keys.items()))
            simulated = hgc_fl.simulate(path, **keys).summary["mean_round_ms"]
            yield Row(
                f"Simulated beside emulated: {name}, {method}", simulated, emulated.mean_ms(), "ms"
            )


def _fleets(folder):
    """Return fleet files of 3 x 3, by what changes in them. Their traces are put into `folder`."""
    rng = np.random.default_rng(0)
    for number in (1, 2, 3):
        rows = (f"{2 * step},{rng.choice([60, 60, 60, 300])}\n" for step in range(60))
        (folder / f"board-{number}.csv").write_text("".join(["seconds,shard-ms\n", *rows]))
    (folder / "uplink.csv").write_text("round,mbit\n10,8\n25,40\n")
    np.savez(folder / "wide.npz", x=rng.normal(size=(200, 12_000)), y=np.arange(200) % 10)

    def fleet(training="", board="", site=""):
        tables = f"[coding]\nworker-stragglers = 1\n[training]\nrounds = 40\n{training}"
        return fleet_text(3, 3, tables, _BOARD + board, f"transfer-ms = 10\n{site}")

    # At the usual rate this noise is soon learnt by heart, and a real link leaves out zeros.
    training = 'dataset = "wide.npz"\nbatch-size = 4\nlearning-rate = 1e-4'
    wide = fleet(training, site="mbit = 40\nsite-mbit = 100")
    faults = (5, "g1/w-1", "kill"), (10, "g2", "kill"), (20, "g2", "restart")
    return {
        "slow boards": fleet(board=', trace = "board-{n}.csv"'),
        "a slow uplink": wide.replace("mbit = 40", 'mbit = 40\ntrace = "uplink.csv"', 1),
        "kills": fleet() + "".join(event_text(*fault) for fault in faults),
    }
