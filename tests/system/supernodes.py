"""Runs examples/flwr-run through real SuperNodes, of which one is restarted and another frozen.

With one frozen, the plan can finish rounds only through the one that was restarted.
"""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import psutil

from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.flower_runtime import FlowerRuntime, signal_tree
from tests.harness.kits import kit_of, on_loopback, provision, start_device
from tests.harness.runs import ROOT, Run, wait_until

APP = ROOT / "examples" / "flwr-run"
_COMPONENTS = """[tool.flwr.app.components]
serverapp = "numpy_app.server_app:app"
clientapp = "hgc_fl.flower.gateway_app:app"

[tool.hgc-fl]
clientapp = "numpy_app.client_app:app"

"""


def _for_supernodes(folder):
    """Return a copy of the example whose `pyproject.toml` is that for SuperNodes."""
    app = shutil.copytree(APP, folder / "app", dirs_exist_ok=True)
    tables = r"(?s)\[tool\.flwr\.app\.components].*(?=\[tool\.flwr\.app\.config])"
    (app / "pyproject.toml").write_text(
        re.sub(tables, _COMPONENTS, (APP / "pyproject.toml").read_text())
    )
    return app


def run_system_test(folder, rounds):
    """Run the system test in `folder`, and return the round times and the error, by label."""
    kits, path, saved = folder / "kits", folder / "fleet.toml", folder / "model.npz"
    path.write_text(on_loopback((APP / "fleet.toml").read_text()))
    fleet, run_config = load_fleet(path), f"num-server-rounds={rounds}"
    app = _for_supernodes(folder)
    provision(path, kits, "--app", app, "--supernodes")
    with FlowerRuntime(folder) as runtime:

        def supernode(name):
            return runtime.add_supernode(name, f'kit="{kit_of(kits, name)}"')

        def rounds_ms():
            return [int(ms) for ms in re.findall(r"round \d+: (\d+) ms", runtime.log.read_text())]

        for device in fleet.devices:
            runtime.enter_context(start_device(kits, device))
        nodes = {name: supernode(name) for name in fleet.workers}
        with runtime.run(app, f'{run_config} save-as="{saved}"') as process:
            wait_until(lambda: rounds_ms() or process.poll() is not None, "round 1", 400)
            signal_tree(nodes["north"], psutil.Process.kill)
            supernode("north")
            signal_tree(nodes["west"], psutil.Process.suspend)
            frozen_after = len(rounds_ms())
            process.wait(400 + 60 * rounds)
        assert saved.exists(), runtime.log.read_text()
        assert psutil.Process(nodes["west"].pid).status() == psutil.STATUS_STOPPED
        assert frozen_after + 1 < rounds, "the SuperNode was frozen too late"
        assert "north left" not in runtime.log.read_text(), "north was not taken back"
        backed_up = re.search("sent to (a )?backup", runtime.log.read_text())
        assert backed_up, "no shard of west was sent to a backup site"

    direct = Run(folder / "direct").complete("emulate", path, "--app", APP, "-c", run_config)
    with np.load(saved) as archive:
        error = reference.distance(archive, direct.model)
    assert error < 1e-4, f"the weights are off by {error:.1e}"
    return {
        "median round under flwr run, in ms": float(np.median(rounds_ms())),
        "median round on MqttGrid, in ms": 1e3 * np.median([r["seconds"] for r in direct.rounds]),
        "relative error": error,
    }


def main():
    parser = argparse.ArgumentParser("python -m tests.system.supernodes", description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the kits and logs")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-supernodes-") as scratch:
        folder = (given.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for key, value in run_system_test(folder, given.rounds).items():
            print(f"{key}: {value:.4g}")


if __name__ == "__main__":
    main()
