"""The ServerApp that `flwr run` starts on a stock SuperLink, and that does what `serve` does.

It reaches the fleet through the server's kit, so no SuperNode is needed. The user's own ServerApp
is the `serverapp` under `[tool.hgc-fl]`. The flags of `serve` are the keys of the run config that
begin with "hgc.", and an empty string leaves one unset.
"""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from device_agents.compute.app_project import SERVE_PREFIX
from hgc_fl import launch
from hgc_fl.cli.options import SETTINGS, say
from hgc_fl.cli.runs import run_folder
from hgc_fl.cli.training import serve_kit
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet.tables import field_of, key_of, suggest
from hgc_fl.flower.compat import folder_of_bundle
from hgc_fl.projects import read_app
from hgc_fl.provisioning.server_kit import ServerKit

__all__ = ["app"]

_DEFAULTS: dict[str, Any] = {
    "kit": "kits/server",
    "out": "",
    "wait": launch.Options.wait_s,
    **dict.fromkeys(("resume", "overwrite", "cold_start", "tensorboard"), False),
}
_KINDS: dict[type, tuple[tuple[type, ...], str]] = {
    str: ((str,), "a path in quotes"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
}
_FLAGS_ARE_KEYS = (
    "note: under `flwr run`, a flag is a key of the run config: write --resume as "
    f'{SERVE_PREFIX}resume=true, and --out DIR as {SERVE_PREFIX}out="DIR"'
)
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Run the bundle's own ServerApp on the devices of the server's kit, with a run folder."""
    flags, settings = read_flags(context.run_config)
    project = read_app(folder_of_bundle(grid.run))
    if not project.is_for_superlink:
        raise InputError(
            'name your own ServerApp in pyproject.toml, as serverapp = "my_app.server:app" under '
            "[tool.hgc-fl]"
        )
    if not (kit_folder := Path(flags["kit"]).expanduser().absolute()).is_dir():
        raise InputError(
            f"the SuperLink's machine has no kit in {kit_folder}; set {SERVE_PREFIX}kit in the run "
            "config to the server's kit, which `hgc-fl deploy` or `hgc-fl provision` wrote"
        )
    kit = ServerKit.open(kit_folder, settings)
    if flags["resume"] and not flags["out"]:
        raise InputError(f"{SERVE_PREFIX}resume needs the run folder; set {SERVE_PREFIX}out")
    out = run_folder(Path(flags["out"]).expanduser() if flags["out"] else None, resume=False)
    options = launch.Options(
        out.absolute(),
        flags["resume"],
        flags["overwrite"],
        flags["cold_start"],
        flags["wait"],
        tensorboard=flags["tensorboard"],
        plain=True,
    )
    given = grid.run.override_config.items()
    run_config = {key: value for key, value in given if not key.startswith(SERVE_PREFIX)}
    changed = kit.changed_modules(project.folder)
    with _saving_when_stopped():
        try:
            serve_kit(kit, project, changed, options, run_config, settings)
        except (InputError, RunError, KeyboardInterrupt):
            say(_FLAGS_ARE_KEYS)
            raise


def read_flags(run_config: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return `serve`'s own flags in a run config, and those that override the fleet file's keys.

    Raise `InputError` for a key that is neither, or for a value of the wrong kind.
    """
    flags, settings = dict(_DEFAULTS), {}
    for key, value in run_config.items():
        if not key.startswith(SERVE_PREFIX) or value == "":
            continue
        if (name := field_of(key.removeprefix(SERVE_PREFIX))) in SETTINGS:
            settings[name] = value
            continue
        if name not in flags:
            advice = suggest(key_of(name), [key_of(known) for known in (*flags, *SETTINGS)])
            raise InputError(f"the run config's {key} is no flag of `hgc-fl serve`; {advice}")
        kinds, wanted = _KINDS[type(_DEFAULTS[name])]
        if type(value) not in kinds:
            raise InputError(f"the run config has {key} = {value!r}; write {wanted}")
        flags[name] = value
    return flags, settings


@contextmanager
def _saving_when_stopped() -> Iterator[None]:
    """Have `flwr stop` end the block as Ctrl-C would, and only then reach Flower's own handler.

    That handler ends the process at once, which would leave the run folder without its model.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {
        number: signal.signal(number, signal.default_int_handler) for number in _STOP_SIGNALS
    }
    stopped = False
    try:
        yield
    except KeyboardInterrupt:
        stopped = True
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if stopped:
        signal.raise_signal(signal.SIGINT)
