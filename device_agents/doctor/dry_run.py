"""The doctor's dry run: computes one gradient of the task, and loads the Flower app.

It runs in a process of its own, because a wheel for the wrong processor kills the process.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from device_agents.doctor.report import Check
from device_agents.kit.settings import GatewaySettings, WorkerSettings

_TIMEOUT_S = 120
_NAME = "dry run"
_INSTALL = {
    "numpy": "run `sudo apt install python3-numpy`",
    "torch": "install torch; a Jetson needs NVIDIA's own wheel",
    "flwr": "install the kit again, or if you start it by hand, install flwr with pip",
}
"""The fix for each module that may be missing."""


def check_gradient(settings: WorkerSettings | GatewaySettings) -> tuple[Check, dict[str, str]]:
    """Do the dry run in a new process. Return its check, and the versions of its libraries."""
    keys = ("tasks", "code", "app", "trial", "client_commands")
    request = json.dumps({key: getattr(settings, key, None) for key in keys}, default=str)
    paths = [str(Path(__file__).absolute().parents[2]), os.environ.get("PYTHONPATH", "")]
    try:
        done = subprocess.run(
            [sys.executable, "-c", f"from {__name__} import main; main()", request],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))},
            check=False,
        )
    except (subprocess.TimeoutExpired, OSError) as error:
        return Check(_NAME, str(error)[-200:], "check that the task runs on this device"), {}
    if done.returncode == 0:
        return Check(_NAME, "passed"), json.loads(done.stdout.splitlines()[-1])
    if done.returncode == -signal.SIGILL:
        fix = "this build of torch or NumPy needs a newer CPU; on a Pi 4, install another version"
        return Check(_NAME, "it died of an illegal instruction", fix), {}
    if done.returncode == -signal.SIGKILL:
        return Check(
            _NAME, "it was killed", "the board is short of memory; use a smaller model"
        ), {}
    last = (done.stderr.strip() or f"exit status {done.returncode}").splitlines()[-1]
    fixes = (fix for module, fix in _INSTALL.items() if f"No module named '{module}'" in last)
    return Check(_NAME, last, next(fixes, "install what the task needs, or correct its code")), {}


def main() -> None:
    """Do the dry run that the JSON in `argv[1]` asks for, and print the versions as JSON."""
    import numpy as np

    from device_agents.protocol.arrays import unpack
    from device_agents.protocol.messages import APP, Job
    from device_agents.tasks.base import as_inputs
    from device_agents.tasks.registry import BUILT_IN, load_task, resolve

    request = json.loads(sys.argv[1])
    batch: Any = {"x": np.zeros((2, 4), np.float32), "y": np.zeros(2, np.int64), "classes": 2}
    if request["trial"]:
        batch = unpack(Path(request["trial"]).read_bytes())
    for name in request["tasks"] or ["logistic"]:
        code = request["code"] and Path(request["code"])
        if not batch:
            resolve(BUILT_IN.get(name, name), code)
            continue
        task = load_task(name, batch["x"].shape[1:], int(batch["classes"]), code)
        task.load(task.initial_arrays(0))
        task.gradient(as_inputs(batch["x"]), batch["y"], np.random.default_rng(0))
    if request["app"]:
        from device_agents.compute.app_project import AppProject
        from device_agents.compute.client_app import ClientAppComputation
        from device_agents.compute.processes.guessing import guess
        from device_agents.compute.processes.libraries import share

        folder, scripts = Path(request["app"]), request["client_commands"]
        ClientAppComputation(folder, Job(APP, 0, 1), "", scripts).close()
        share(guess(AppProject.on_worker(folder, scripts)))  # The app ran in another process.
    facts = {"NumPy": np.__version__}
    if torch := sys.modules.get("torch"):
        torch.nn.Conv2d(1, 2, 3)(torch.ones(2, 1, 8, 8)).sum().backward()
        facts["torch"] = torch.__version__
        facts["CUDA"] = torch.cuda.get_device_name() if torch.cuda.is_available() else "none"
    print(f"\n{json.dumps(facts)}")
