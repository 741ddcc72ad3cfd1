"""The example's rounds under `flwr run` on a stock SuperLink, beside those under `serve`."""

import numpy as np

from benchmarks.bench import Row
from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.flower_runtime import FlowerRuntime
from tests.harness.kits import on_loopback, provision, start_device
from tests.harness.runs import ROOT, Run

_APP = ROOT / "examples" / "flwr-run"
_ROUNDS, _TURNS = 200, 3


def flwr_run(bench):
    """Train on the same running devices in both ways, by turns. The SuperLink runs throughout."""
    folder, config = bench.scratch / "flwr-run", f"num-server-rounds={_ROUNDS}"
    fleet, kits = (
        bench.write("flwr-run", on_loopback((_APP / "fleet.toml").read_text())),
        folder / "kits",
    )
    provision(fleet, kits, "--app", _APP)
    ours, served = ([Run(folder / f"{way}-{n}") for n in range(_TURNS)] for way in ("run", "serve"))
    with FlowerRuntime(folder) as runtime:
        for device in load_fleet(fleet).devices:
            runtime.enter_context(start_device(kits, device))
        for one, other in zip(ours, served, strict=True):
            with runtime.run(_APP, f'{config} hgc.kit="{kits}" hgc.out="{one.out}"') as process:
                process.wait(600)
            other.complete("serve", kits / "server", "--run-config", config)
            assert reference.distance(one.model, other.model) < 1e-4
    ms = [np.mean([run.mean_ms() for run in runs]) for runs in (ours, served)]
    yield Row(f"The example's mean round of {_ROUNDS} under flwr run, beside serve", *ms, "ms", 1.5)
