"""Prints the public surface of whichever hgc-fl it imports, as JSON. It is run as a script."""

import inspect
import json
import sys
from contextlib import redirect_stdout, suppress
from importlib import import_module
from importlib.util import find_spec
from io import StringIO
from re import findall
from typing import get_args

import typer
from pydantic import BaseModel

import device_agents.cli
import hgc_fl.cli
from hgc_fl.fleet.tables import Document

MODULES = ("hgc_fl", "hgc_fl.analysis", "hgc_fl.flower.gateway_app", "device_agents.tasks")


def arguments(thing):
    """Return each argument's name, kind and default, or None if `thing` takes none."""
    with suppress(TypeError, ValueError):
        return [
            (p.name, p.kind.name, None if p.default is p.empty else repr(p.default))
            for p in inspect.signature(thing).parameters.values()
        ]


def names():
    """Yield the dotted path of each public name and member, with its `arguments`."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            if name == "TorchTask" and not find_spec("torch"):
                continue
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, arguments(thing)
            if inspect.isclass(thing):
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    if not member.startswith("_"):
                        yield f"{path}.{member}", arguments(getattr(thing, member, None))


def commands():
    """Yield each command, flag and positional argument of `hgc-fl` and `hgc-agent`."""
    root = typer.main.get_command(hgc_fl.cli.app)
    for name, command in {"": root, **root.commands}.items():
        yield f"hgc-fl {name}"
        for number, parameter in enumerate(command.params):
            flags = [*parameter.opts, *parameter.secondary_opts]
            for flag in flags if parameter.param_type_name == "option" else [f"argument {number}"]:
                yield f"hgc-fl {name} {flag}"
    sys.argv = ["hgc-agent", "--help"]
    with redirect_stdout(StringIO()) as text, suppress(SystemExit):
        device_agents.cli.main()
    for word in findall(r"--[a-z-]+|(?<=[{,])[a-z]+(?=[,}])", text.getvalue()):
        yield f"hgc-agent {word}"


def keys(hint, path=""):
    """Yield the dotted path of each key of the fleet file, below the type `hint`."""
    if inspect.isclass(hint) and issubclass(hint, BaseModel):
        for name, field in hint.model_fields.items():
            yield f"{path}{name}"
            yield from keys(field.annotation, f"{path}{name}.")
    for inner in get_args(hint):
        yield from keys(inner, path)


if __name__ == "__main__":
    found = {"names": dict(names()), "commands": [*commands()], "keys": [*keys(Document)]}
    print(json.dumps({"from": [hgc_fl.__file__, device_agents.__file__], **found}))
