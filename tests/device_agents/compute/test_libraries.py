"""Libraries are imported once for a worker, and its partitions stay as independent as without."""

import json
import random
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from device_agents.compute.app_project import AppProject
from device_agents.compute.processes import sharing
from device_agents.compute.processes.libraries import SHAREABLE
from hgc_fl.errors import InputError
from hgc_fl.projects import read_app
from tests.device_agents.compute.board import opened

NAMED = 'shared-libraries = ["library"]'
IMPORTED_IN = "import os\nIMPORTED_IN = os.getpid()\n"
SLOW = "import time\ndue = time.thread_time() + 0.05\nwhile time.thread_time() < due: pass\n"
PARTS = {
    "torch": ["torch._dynamo"],
    "scipy": ["scipy.stats"],
    "sklearn": ["sklearn.ensemble", "sklearn.linear_model"],
    "matplotlib": ["matplotlib.pyplot"],
    "PIL": ["PIL.Image"],
    "pyarrow": ["pyarrow.parquet"],
    "transformers": ["transformers.modeling_utils", "transformers.trainer"],
}
"""What apps use of a library, and importing it alone does not load."""


@pytest.fixture
def install(tmp_path, monkeypatch, write):
    """A function that installs a library from its source, beside the folder `app`."""
    (tmp_path / "app").mkdir()
    (tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    return lambda source, name="library": write(IMPORTED_IN + source, f"site-packages/{name}.py")


def is_shared(board, name="library"):
    return board.ask(f"found = {name}.IMPORTED_IN == os.getppid()", 9)


@pytest.mark.slow
def test_forks_share_only_those_generators_that_new_pythons_would_share():
    """It vets each listed library that is installed. The extra `libraries` has them all."""
    modules = [m for name in SHAREABLE if find_spec(name) for m in (name, *PARTS.get(name, ()))]
    command = [sys.executable, "-W", "ignore", Path(__file__).with_name("vetting.py")]
    runs = [
        subprocess.Popen([*command, *flags, *modules], stdout=subprocess.PIPE)
        for flags in ([], [], ["--fork"])
    ]
    first, second, fork, other_fork = (
        set(json.loads(line)) for run in runs for line in run.communicate()[0].splitlines()
    )
    assert len(first - second) > 2, "beside the global generators, `datasets` has one"
    assert fork & other_fork == first & second


def test_partitions_draw_different_numbers_from_the_generator_of_datasets(tmp_path):
    pytest.importorskip("flwr_datasets")
    draw = "import datasets; found = datasets.fingerprint.generate_random_fingerprint()"
    with opened(tmp_path, "import flwr_datasets\n") as board:
        assert len({board.ask(draw, partition) for partition in (0, 1, 2, 0)}) == 4
        assert "pyarrow" in Path(f"/proc/{board.ask('found = os.getppid()')}/maps").read_text()


def test_a_named_library_is_imported_once_and_only_its_seeded_generators_repeat(install, tmp_path):
    unseeded = ["random.Random()", "np.random.default_rng()", "np.random.RandomState()"]
    seeded = [source.replace("()", "(7)") for source in unseeded]
    install(f"import random, numpy as np\nALL = [{', '.join(unseeded + seeded)}]")
    with opened(tmp_path / "app", "import library\n", NAMED) as board:
        draws = [board.ask("found = [g.random() for g in library.ALL]", p) for p in (0, 1, 0)]
        spawned = {board.ask("found = library.ALL[1].spawn(1)[0].random()", p) for p in (2, 3)}
        assert is_shared(board) and len(spawned) == 2
    expected = [kind(7).random() for kind in (random.Random, np.random.default_rng)]
    assert [own[3:] for own in draws] == [[*expected, np.random.RandomState(7).random()]] * 3
    assert len({number for own in draws for number in own[:3]}) == 9


def test_state_in_what_a_named_library_imports_is_still_found(install, tmp_path):
    install("CALLS = [0]\ndef count():\n    CALLS[0] += 1\n    return CALLS[0]", "inner")
    install(
        "import tempfile; tempfile.tempdir = None; tempfile.gettempdir()\nfrom inner import count"
    )
    with opened(tmp_path / "app", "import library\n", NAMED) as board:
        assert [board.ask("found = library.count()") for _ in range(3)] == [1, 1, 1]
        assert is_shared(board)


@pytest.mark.parametrize(
    ("source", "check", "reason"),
    [
        (
            "import threading\nT = threading.Thread(target=threading.Event().wait, daemon=True)\n"
            "T.start()",
            "library.T.is_alive()",
            "starts a thread",
        ),
        (
            "import random\nrandom.seed(5)",
            "random.random() == random.Random(5).random()",
            "seeds or draws from a global random generator",
        ),
        (
            "import os, random\nDRAWN_IN = (random.Random().random(), os.getpid())[1]",
            "library.DRAWN_IN == os.getpid()",
            "uses a random generator that has no seed",
        ),
        (
            "import numpy as np\nRNG = np.random.Generator(np.random.PCG64(1).jumped())",
            "library.RNG.random() == np.random.Generator(np.random.PCG64(1).jumped()).random()",
            "uses a random generator that has no seed",
        ),
    ],
    ids=["thread", "seed", "draw", "state"],
)
def test_a_library_that_a_fork_would_break_is_not_shared_and_others_still_are(
    install, tmp_path, monkeypatch, source, check, reason
):
    monkeypatch.setattr(sharing, "_NOTED_S", 0.06)
    install(SLOW + source), install("", "harmless")
    settings = 'shared-libraries = ["library", "harmless"]'
    with opened(tmp_path / "app", "import library, harmless\n", settings) as board:
        assert all(board.ask(f"found = {check}", partition) for partition in range(3))
        assert (is_shared(board), is_shared(board, "harmless")) == (False, True)
        assert any(f"importing it {reason}" in note for note in board.answer("").notes)


def test_a_slow_import_is_named_with_advice_that_works(install, tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "_NOTED_S", 0.06)
    install("import inner"), install(SLOW, "inner")

    def notes(head, settings=""):
        with opened(tmp_path / "app", head, settings) as board:
            answers = [board.answer("", partition) for partition in range(4)]
        assert not answers[0].notes, "the first import is not wasted"
        return answers[-1].notes

    (note,) = notes("import library\n")
    assert "importing library, in each new process" in note and NAMED in note
    assert not notes("import library\n", NAMED)
    (note,) = notes(SLOW)
    assert "the app's own modules" in note and "move what is slow" in note


def test_what_a_library_loads_on_first_use_is_shared_with_later_partitions(install, tmp_path):
    (tmp_path / "site-packages" / "library").mkdir()
    install(
        "import importlib\ndef use(): return importlib.import_module('library.part')",
        "library/__init__",
    )
    install("", "library/part")
    with opened(tmp_path / "app", "import library\n", NAMED) as board:
        found = [board.ask("found = library.use().IMPORTED_IN == os.getppid()", p) for p in (0, 1)]
    assert found == [False, True]


def test_an_apps_own_module_is_never_shared_and_hinders_no_other(install, tmp_path, write):
    write(IMPORTED_IN, "app/datasets.py"), write("", "app/library/data.csv"), install("")
    with opened(tmp_path / "app", "import datasets, library\n", NAMED) as board:
        assert all(board.ask("found = datasets.IMPORTED_IN == os.getpid()", p) for p in range(4))
        assert is_shared(board)


@pytest.mark.slow
def test_a_library_that_seeds_torch_is_not_shared_but_one_that_imports_it_is(
    install, tmp_path, torch
):
    install("import torch\ntorch.manual_seed(5)"), install("import torch._dynamo", "harmless")
    settings = 'shared-libraries = ["harmless", "library"]'
    with opened(tmp_path / "app", "import harmless, library, torch\n", settings) as board:
        assert board.ask("found = torch.initial_seed()") == 5
        assert (is_shared(board), is_shared(board, "harmless")) == (False, True)


@pytest.mark.parametrize(
    ("value", "names"),
    [('"peft"', ("peft",)), ('["torch-geometric", "a.b"]', ("torch_geometric", "a")), ("1", None)],
)
def test_libraries_are_named_as_people_write_them(write, value, names):
    components = '[tool.flwr.app.components]\nserverapp = "a:server"\nclientapp = "a:client"'
    path = write(f"{components}\n[tool.hgc-fl]\nshared-libraries = {value}", "pyproject.toml")
    if names:
        assert AppProject.read(path.parent).shared_libraries == names
    else:
        with pytest.raises(InputError, match=r"pyproject.toml: .* shared-libraries must list"):
            read_app(path)


@pytest.mark.parametrize(
    ("name", "unwanted"),
    [
        ("CodedStrategy", r"^(?!hgc_fl|device_agents)|server|training|fleet"),
        ("CodedDescent, MqttGrid", r"matplotlib|jinja2|provisioning|emulation|report\.page"),
    ],
)
def test_a_public_name_loads_only_what_it_needs(name, unwanted):
    script = (
        f"import re, sys, flwr; before = set(sys.modules); from hgc_fl import {name}\n"
        f"print(*(m for m in set(sys.modules) - before if re.search({unwanted!r}, m)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
