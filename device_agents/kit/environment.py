"""For `install.sh`: installs the packages that a kit needs, and leaves the board's Python alone.

What is missing goes into a virtual environment that also sees the packages of the Python that runs
this. That Python's torch is never replaced, since a Jetson's comes from NVIDIA and not from pip.
Its NumPy 1 is not raised to 2 if that can be avoided, since its other packages are built for it.
"""

from __future__ import annotations

import os
import re
import shutil
import site
import subprocess
import sys
import venv
from collections.abc import Mapping, Sequence
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

REQUIREMENTS_FILE = "requirements.txt"
NO_PIP = 3
"""The exit status on which `install.sh` installs pip's package, and tries again."""

PINS_MAY_GO = "# flwr is not the one that these were listed with, so their versions may give way."
"""A line of a kit's requirements, to which pip pays no heed."""

_TORCH = ("torch", "torchvision", "torchaudio")
_REQUIREMENT = re.compile(r"([A-Za-z0-9._-]*)([^;]*)(.*)")
_JETSON = Path("/etc/nv_tegra_release")
_HGC_FL_STUB = '''\
"""Lets a module that holds both a ClientApp and a ServerApp be imported on a worker."""


class _OnTheServer:
    def __init__(self, *arguments, **keywords):
        pass

    def __getattr__(self, name):
        raise AttributeError(f"{name}: hgc_fl runs on the server, and this is a worker")


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return type(name, (_OnTheServer,), {})
'''


def keeping_torch(lines: Sequence[str], own: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Return pip's requirements and constraints, such that a board's own torch is kept.

    `lines` are the kit's requirements, and `own` the versions that the board has, by package.
    """
    if "torch" not in own:
        return list(lines), []
    constraints = [f"{name}=={own[name]}" for name in _TORCH if name in own]
    constraints += [f"{n}=={v}.*" for n, v in _companions_of(own["torch"]).items() if n not in own]
    free = set(_TORCH)
    if own.get("numpy", "").startswith("1."):  # A torch built for NumPy 1 fails beside NumPy 2.
        constraints.append("numpy<2")
        free.add("numpy")
    parts = map(_split_requirement, lines)
    return [n + ("" if n.lower() in free else v) + marker for n, v, marker in parts], constraints


def _companions_of(torch: str) -> dict[str, str]:
    """Return the releases of torchvision and torchaudio that go with a version of torch.

    Left to itself, pip goes back until it finds one that does not ask for any torch in particular.
    """
    found = re.match(r"([12])\.(\d+)", torch)
    if not found:
        return {}
    minor = int(found[2])
    if found[1] == "1":
        return {"torchvision": f"0.{minor + 1}", "torchaudio": f"0.{minor}"}
    return {"torchvision": f"0.{minor + 15}", "torchaudio": f"2.{minor}"}


def prepare(kit: Path, folder: Path) -> str:
    """Install what `kit` requires, and return the path of the Python for the service.

    That is this Python if nothing is needed, or else that of a virtual environment in `folder`.
    """
    listed = kit / REQUIREMENTS_FILE
    lines = listed.read_text(encoding="utf-8").splitlines() if listed.exists() else []
    own = {name: version for name in (*_TORCH, "numpy") if (version := _installed_version(name))}
    if not lines and find_spec("numpy"):
        shutil.rmtree(folder, ignore_errors=True)
        return sys.executable
    names = {_split_requirement(line)[0].lower() for line in lines}
    if "flwr" in names and sys.version_info < (3, 10):
        sys.exit(
            f"error: a Flower app needs Python 3.10 or newer, and {sys.executable} is "
            f"{sys.version.split()[0]}; name a newer one with `python` in the fleet file"
        )
    if names.intersection(_TORCH) and "torch" not in own and _JETSON.exists():
        sys.exit(
            f"error: the service sees no torch in {sys.executable}, and pip's would not use this "
            "Jetson's GPU; install NVIDIA's wheel with sudo, or name the Python that has it"
        )
    python = _make_environment(folder)
    requirements, constraints = keeping_torch([*lines, "numpy"], own)
    if all(
        map(_installed_version, requirements)
    ):  # Only a bare name is found; pip judges the others.
        return python
    problem = _install(python, folder, requirements, constraints, own)
    if problem and PINS_MAY_GO in lines and (free := _unpinned(requirements)) != requirements:
        _say("installing them without their pinned versions, which pip could not install here")
        problem = _install(python, folder, free, constraints, own)
    if problem:
        sys.exit(f"{problem}\nerror: {_advice(problem, own)}")
    return python


def _install(
    python: str, folder: Path, wanted: list[str], constraints: list[str], own: Mapping[str, str]
) -> str:
    """Install what is `wanted`, beside a board's `own` NumPy 1 if possible. Return any problem."""
    if "torch" in own or not own.get("numpy", "").startswith("1."):
        return _pip_install(python, folder, wanted, constraints)
    # The board's packages may be built for NumPy 1, so with 2 those that are needed are replaced.
    newest = ("--upgrade", "--upgrade-strategy", "eager")
    problem = _pip_install(python, folder, wanted, ["numpy<2"])
    return problem and _pip_install(python, folder, wanted, [], *newest)


def _unpinned(lines: Sequence[str]) -> list[str]:
    """Return pip's lines without versions, but for flwr's."""
    pin = re.compile(r"^(?!flwr[<>=!~\[])([\w.-]+(\[.*])?)[<>=!~][^;]*")
    return [pin.sub(r"\1", line) for line in lines]


def _advice(problem: str, own: Mapping[str, str]) -> str:
    """Return what to do about the end of pip's output, on a board with its `own` packages."""
    for name, release in _companions_of(own.get("torch", "")).items():
        is_cause = re.search(rf"{name} \S+ depends on|(requested|found for).* {name}\b", problem)
        if name not in own and is_cause:
            return (
                f"pip finds no {name} for this board's torch {own['torch']}; install {name} "
                f"{release} with sudo from where that torch came, or build it from its source"
            )
    return (
        "pip failed, as the lines above say; correct the dependencies, or name a package index "
        "that this board can reach in /etc/pip.conf"
    )


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _split_requirement(line: str) -> tuple[str, ...]:
    """Return a requirement's name, its extras and versions, and its marker."""
    found = _REQUIREMENT.match(line)
    assert found
    return found.groups()


def _installed_version(name: str) -> str:
    """Return a package's version, or "" if it is missing or `name` is more than a bare name."""
    try:
        return metadata.version(name) if name == _split_requirement(name)[0] else ""
    except metadata.PackageNotFoundError:
        return ""


def _make_environment(folder: Path) -> str:
    """Make a virtual environment, unless this Python has made it already. Return its Python."""
    made_from, identity = folder / "made-from", os.fsencode(f"{sys.executable} {sys.version}")
    if not made_from.exists() or made_from.read_bytes() != identity:
        venv.create(folder, clear=True, symlinks=True)
        packages = next(folder.glob("lib/python*/site-packages"))
        # Unlike --system-site-packages, this also works if this Python is an environment itself.
        lines = (f"import site; site.addsitedir({path!a})\n" for path in site.getsitepackages())
        (packages / "board.pth").write_text("".join(lines))
        if not find_spec("hgc_fl"):
            (packages / "hgc_fl.py").write_text(_HGC_FL_STUB)
        made_from.write_bytes(identity)
    return str(folder / "bin" / "python")


def _pip_install(
    python: str, folder: Path, requirements: list[str], constraints: list[str], *flags: str
) -> str:
    """Run `pip install` in the environment. Return the end of its output if it fails, or ""."""

    def run(*arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [python, "-m", *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            cwd=folder,
            env={name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
            check=False,
        )

    if run("pip", "--version").returncode and run("ensurepip").returncode:
        sys.exit(NO_PIP)
    kept = f", keeping this board's {constraints[0]}" if constraints else ""
    _say(f"installing any Python packages that are missing{kept}")
    for name, lines in (("wanted.txt", requirements), ("kept.txt", constraints)):
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    quietly = ("--progress-bar", "off", "--no-cache-dir", "--disable-pip-version-check")
    done = run("pip", "install", *quietly, *flags, "-r", "wanted.txt", "-c", "kept.txt")
    output_tail = "\n".join(done.stdout.strip().splitlines()[-20:])
    return (output_tail or f"pip ended with status {done.returncode}") if done.returncode else ""


if __name__ == "__main__":
    print(prepare(Path(), Path(sys.argv[1])))
