"""Reads a Flower project's folder: an app with its `pyproject.toml`, or scripts."""

import os
import re
import shlex
import tomllib
from collections.abc import Sequence
from pathlib import Path

from device_agents.compute.app_project import AppProject, Command
from device_agents.compute.scripts import ONE_ROLE_EACH, Script, filled, placeholders
from device_agents.wording import plural
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.reading import override

_CALLS_START_SERVER = re.compile(rb"(?m)^[^#\n]*\bstart_server\s*\(")
_CALLS_START_CLIENT = re.compile(rb"(?m)^[^#\n]*\bstart_(numpy_)?client\s*\(")
_CALLS_SIMULATION = re.compile(rb"(?m)^[^#\n]*\b(start|run)_simulation\s*\(")
_STARTS_OTHERS = re.compile(rb"(?m)^[^#\n]*(\b(Process|Thread|Popen|Pool)|Executor)\s*\(")
_PLACEHOLDER = re.compile(r"{\w+}")

_MAKE_IT_AN_APP = """\
{} runs Flower's simulation, whose clients share one process, and often data that is split at \
random there. To run it on devices, make it an app:
  1. Let each client load its own part, from context.node_config["partition-id"] and a fixed seed.
  2. Put the client_fn in a ClientApp, and return the strategy from a ServerApp's server_fn.
  3. Name both in a pyproject.toml, under [tool.flwr.app.components], as `flwr new` does"""


def read_app(path: Path, server: str | None = None, clients: Sequence[str] = ()) -> AppProject:
    """Return the Flower project at `path`, a folder or its `pyproject.toml`.

    `server` and `clients` are the values of `--server` and `--client`: the commands of a project of
    scripts. Raise `InputError`, with advice, if the project cannot be run.
    """
    folder = (path.parent if path.name == "pyproject.toml" else path).absolute()
    if server is not None and clients:
        own = _checked_command(folder, "--server", server)
        numbered = enumerate(clients)
        commands = [_checked_command(folder, "--client", text, k) for k, text in numbered]
        return AppProject.of_scripts(folder, own, commands)
    if server is not None or clients:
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


def fleet_for(project: AppProject | None, fleet: Fleet) -> Fleet:
    """Return `fleet` with a partition for each `--client`, if the project has several.

    Raise `InputError` if the fleet file asks for another number of partitions.
    """
    if not project or (count := len(project.client_scripts)) < 2:
        return fleet
    if count == (wanted := fleet.with_data or fleet.training.shards or count):
        return override(fleet, {"shards": count})
    found = f"{plural(wanted, 'device')} with `data`" if fleet.with_data else f"shards = {wanted}"
    raise InputError(
        f"--client is given {count} times, but {fleet.source} has {found}; give it once for each, "
        "or once for all"
    )


def _checked_command(folder: Path, flag: str, text: str, partition: int = 0) -> Command:
    """Check the command `text` that was given for `--server` or `--client`, and return its words.

    The words are any `NAME=value` settings, the script's path within `folder` or `-m MODULE`, and
    the script's arguments. Raise `InputError` if the command cannot be run for this `partition`.
    """
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{flag} {text!r}: {error}; write it as for a shell") from None
    values = placeholders(partition, partition + 1, "")
    known = values if flag == "--client" else {}
    if unknown := [name for name in _PLACEHOLDER.findall(text) if name not in known]:
        advice = f"only --client has {', '.join(values)}"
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
    launchers = [n for n in servers if n in clients and _STARTS_OTHERS.search(sources[n])]
    servers, clients = ([n for n in names if n not in launchers] for names in (servers, clients))
    if servers and clients:
        client = _common_client_name(clients)
        flags = shlex.join(["--app", str(given), "--server", servers[0], "--client", client])
        raise InputError(
            f"{given} is a project of scripts: start_server is in {', '.join(servers)}, and "
            f"start_client in {', '.join(clients)}. Name one of each, as in\n"
            f"  hgc-fl emulate {flags}\n"
            f"Arguments go inside the quotes: --client '{clients[0]} --id {{partition}}'. If the "
            "clients' commands differ in more, give --client once for each"
        )
    if launchers:
        raise InputError(f"{launchers[0]} starts both the server and its clients; {ONE_ROLE_EACH}")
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
