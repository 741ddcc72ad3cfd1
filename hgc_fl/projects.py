"""Reads a Flower project's folder: an app with its `pyproject.toml`, or two scripts."""

import os
import re
import shlex
import tomllib
from pathlib import Path

from device_agents.compute.app_project import AppProject
from device_agents.compute.scripts import Script, filled, placeholders
from hgc_fl.errors import InputError

_CALLS_START_SERVER = re.compile(rb"(?m)^[^#\n]*\bstart_server\s*\(")
_CALLS_START_CLIENT = re.compile(rb"(?m)^[^#\n]*\bstart_(numpy_)?client\s*\(")
_CALLS_SIMULATION = re.compile(rb"(?m)^[^#\n]*\b(start|run)_simulation\s*\(")
_PLACEHOLDER = re.compile(r"{\w+}")
_FIRST_CLIENT_VALUES = placeholders(0, 1, "")

_MAKE_IT_AN_APP = """\
{} runs Flower's simulation, whose clients share one process, and often data that is split at \
random there. To run it on devices, make it an app:
  1. Let each client load its own part, from context.node_config["partition-id"] and a fixed seed.
  2. Put the client_fn in a ClientApp, and return the strategy from a ServerApp's server_fn.
  3. Name both in a pyproject.toml, under [tool.flwr.app.components], as `flwr new` does"""


def read_app(path: Path, server: str | None = None, client: str | None = None) -> AppProject:
    """Return the Flower project at `path`, a folder or its `pyproject.toml`.

    `server` and `client` are the values of `--server` and `--client`: the commands of a project of
    scripts. Raise `InputError`, with advice, if the project cannot be run.
    """
    folder = (path.parent if path.name == "pyproject.toml" else path).absolute()
    if server is not None and client is not None:
        commands = (
            _checked_command(folder, "--server", server),
            _checked_command(folder, "--client", client),
        )
        return AppProject.of_scripts(folder, *commands)
    if server is not None or client is not None:
        raise InputError("--server and --client go together; give both")
    file = folder / "pyproject.toml"
    try:
        return AppProject.read(folder)
    except (FileNotFoundError, KeyError, TypeError) as error:
        _raise_if_script_project(path, folder)
        if isinstance(error, FileNotFoundError):
            raise InputError(f"{file}: {error}; name a Flower app's folder") from None
        raise InputError(
            f"{file}: [tool.flwr.app.components] needs serverapp and clientapp"
        ) from None
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{file}: {error}; name a Flower app's folder") from None
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None


def _checked_command(folder: Path, flag: str, text: str) -> tuple[str, ...]:
    """Check the command `text` that was given for `--server` or `--client`, and return its words.

    The words are any `NAME=value` settings, the script's path within `folder` or `-m MODULE`, and
    the script's arguments. Raise `InputError` if the command cannot be run.
    """
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{flag} {text!r}: {error}; write it as for a shell") from None
    known = _FIRST_CLIENT_VALUES if flag == "--client" else {}
    if unknown := [name for name in _PLACEHOLDER.findall(text) if name not in known]:
        advice = f"only --client has {', '.join(_FIRST_CLIENT_VALUES)}"
        raise InputError(f"{flag} {text!r}: {unknown[0]} cannot be filled in; {advice}")
    script = Script.of(words)
    if for_python := [key for key in script.variables if key.startswith("PYTHON")]:
        advice = "leave it out; the project's folder is on Python's path already"
        raise InputError(
            f"{flag} {text!r}: {for_python[0]} would come too late, since Python has started by "
            f"then; {advice}"
        )
    file = Path(os.path.normpath(Script.of(filled(words, known)).file_in(folder)))
    if not (file.is_file() and file.is_relative_to(os.path.normpath(folder))):
        raise InputError(f"{flag} {text!r}: that is no script in {folder}; name one that is")
    source = file.read_bytes()
    if _CALLS_SIMULATION.search(source) and not (
        _CALLS_START_SERVER.search(source) or _CALLS_START_CLIENT.search(source)
    ):
        raise InputError(_MAKE_IT_AN_APP.format(script.name))
    variables = [f"{key}={value}" for key, value in script.variables.items()]
    name = (
        ["-m", script.name] if script.is_module else [os.path.relpath(folder / script.name, folder)]
    )
    return *variables, *name, *script.arguments


def _raise_if_script_project(given: Path, folder: Path) -> None:
    """If a folder that is no app holds Flower scripts, raise an `InputError` on how to run them.

    `given` is the path as the user typed it, for the suggested command.
    """
    paths = (path for depth in range(3) for path in sorted(folder.glob("*/" * depth + "*.py")))
    sources = {
        str(name): path.read_bytes()
        for path in paths
        if not str(name := path.relative_to(folder)).startswith(".") and os.access(path, os.R_OK)
    }
    servers, clients, simulations = (
        [name for name, source in sources.items() if pattern.search(source)]
        for pattern in (_CALLS_START_SERVER, _CALLS_START_CLIENT, _CALLS_SIMULATION)
    )
    if servers and clients:
        client = _common_client_name(clients)
        flags = shlex.join(["--app", str(given), "--server", servers[0], "--client", client])
        raise InputError(
            f"{given} is a project of scripts: start_server is in {', '.join(servers)}, and "
            f"start_client in {', '.join(clients)}. Name one of each, as in\n"
            f"  hgc-fl emulate {flags}\n"
            f"Arguments go inside the quotes: --client '{clients[0]} --id {{partition}}'"
        )
    if simulations:
        raise InputError(_MAKE_IT_AN_APP.format(simulations[0]))


def _common_client_name(clients: list[str]) -> str:
    """Return a pattern such as `client{n}.py` for numbered scripts, or else the first script."""
    for placeholder, first in (("{partition}", 0), ("{n}", 1)):
        for name in clients:
            pattern = name.replace(str(first), placeholder)
            if pattern != name and pattern.replace(placeholder, str(first + 1)) in clients:
                return pattern
    return clients[0]
