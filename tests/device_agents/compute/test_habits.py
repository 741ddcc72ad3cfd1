"""Whatever an app does with its process, a message finds what it would on a SuperNode."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from device_agents.compute import interruption
from device_agents.kit.manifest import Manifest
from tests.device_agents.compute.board import found_in, opened
from tests.harness.runs import wait_until

LIBRARY = """
import os
import numpy as np
MODE = os.environ.get("LIBRARY_MODE", "unset")
seeded, unseeded, calls = np.random.default_rng(7), np.random.default_rng(), [0]
def count():
    calls[0] += 1
    return calls[0]
"""

HEAD = """
import collections, functools, itertools, os, random, threading, types
import numpy as np
def load(partition):
    with open("loads", "a") as file:
        file.write(f"{partition} ")
    return np.arange(6.0) + partition
"""

# What an app does when it is imported, and what a message then does to find a value `v`. In a
# message, `p` is the partition and `w` the model.
CACHES = {
    "none": ("DATA = None", "global DATA\nif DATA is None: DATA = load(p)\nv = DATA.sum()"),
    "dict": ("BY = {}", "if p not in BY: BY[p] = (load(p), 6)\nv = BY[p][0][1]"),
    "lru": ("cached = functools.lru_cache(4)(load)", "v = cached(p)[2]"),
    "cache": ("kept = functools.lru_cache(None)(load)", "v = kept(p)[2]"),
    "class": ("class Keep: x = None", "if Keep.x is None: Keep.x = load(p)\nv = Keep.x[3]"),
}
HARMLESS = {
    "seeds at import": ("random.seed(3)", "v = random.random()"),
    "seeds each time": ("", "np.random.seed(p); v = np.random.rand()"),
    "environment": ("", "v = os.environ.get('SEEN', ''); os.environ['SEEN'] = 'yes'"),
    "errors": ("", "v = np.geterr()['over']; np.seterr(over='ignore')"),
    "lazy import": ("", "import fractions; v = float(fractions.Fraction(1, 2))"),
    "sets up": (
        "os.environ['LIBRARY_MODE'] = 'on'\nimport other_library",
        "v = other_library.MODE",
    ),
}
STATEFUL = {
    "list element": ("RATES = [0.1, 0.2]", "RATES[0] /= 2; v = RATES[0]"),
    "nested": ("CFG = {'a': {'b': [1]}}", "CFG['a']['b'][0] += 1; v = CFG['a']['b'][0]"),
    "array": ("BIG = np.arange(300_000.0)", "BIG[:] = np.roll(BIG, 1); v = BIG[5]"),
    "attribute": ("NS = types.SimpleNamespace(on=False)", "v = NS.on; NS.on = True"),
    "slots": ("class S: __slots__ = 'n',\ns = S(); s.n = 0", "s.n += 1; v = s.n"),
    "default": ("def seen(x=[]): x.append(1); return len(x)", "v = seen()"),
    "closure": (
        "def make(n=0):\n def up():\n  nonlocal n; n += 1; return n\n return up\nup = make()",
        "v = up()",
    ),
    "iterator": ("IDS = itertools.count()", "v = next(IDS)"),
    "generator": ("STREAM = (n for n in range(99))", "v = next(STREAM)"),
    "bound": ("draw = np.random.default_rng(1).random", "v = draw()"),
    "set": ("DONE = set()", "v = p in DONE; DONE.add(p)"),
    "counter": ("N = collections.Counter()", "N[p] += 1; v = N[p]"),
    "first": ("FIRST = None", "global FIRST\nif FIRST is None: FIRST = float(w[0])\nv = FIRST"),
    "anchor": ("ANCHOR = None", "global ANCHOR\nif ANCHOR is None: ANCHOR = w\nv = ANCHOR[0]"),
    "momentum": ("M = None", "global M\nM = 2 * w if M is None else M + w\nv = M[0]"),
    "history": ("PAST = {}", "PAST[w[0]] = 3 * w; v = len(PAST)"),
    "cache in place": ("ROWS = {}", "x = ROWS.setdefault(p, np.ones(3)); x *= 2; v = x[0]"),
    "lru in place": (
        "rows = functools.lru_cache(2)(lambda: {})",
        "r = rows(); r[len(r)] = v = len(r)",
    ),
    "list of arrays": ("SENT = []", "SENT.append(3 * w); v = len(SENT)"),
    "thread's own": ("OWN = threading.local()", "v = hasattr(OWN, 'n'); OWN.n = 1"),
    "private": ("__count = [0]", "__count[0] += 1; v = __count[0]"),
    "spawned": ("PARENT = np.random.default_rng(1)", "v = PARENT.spawn(1)[0].random()"),
    "masked": ("GAPS = np.ma.arange(4)", "v = GAPS.count(); GAPS[int(w[0])] = np.ma.masked"),
    "library's seed": ("import library", "v = library.seeded.random()"),
    "library's count": ("import library", "v = library.count()"),
    "late library": ("", "import late_library; v = late_library.count()"),
}
HABITS = {**CACHES, **HARMLESS, **STATEFUL}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An app's folder, with some libraries installed."""
    (libraries := tmp_path / "site-packages").mkdir()
    for name in ("library", "other_library", "late_library"):
        (libraries / f"{name}.py").write_text(LIBRARY)
    monkeypatch.syspath_prepend(libraries)
    monkeypatch.setenv("PYTHONPATH", str(libraries))
    (tmp_path / "app").mkdir()
    return tmp_path / "app"


def app_of(names):
    steps = "".join(f"{HABITS[name][1]}\nfound.append(str(v))\n" for name in names)
    start = "p, found = context.node_id - 2, []\nw = message.content['arrays']['0'].numpy()\n"
    return HEAD + "".join(f"{HABITS[name][0]}\n" for name in names), start + steps


def mixes_replicas():
    """Yield each stateful habit once, mixed with habits that alone would keep the process."""
    rng = random.Random(23)
    for memory in STATEFUL:
        names = [memory, rng.choice(list(CACHES)), *rng.sample(list(HARMLESS), 2)]
        yield pytest.param(rng.sample(names, len(names)), id=memory)


@pytest.fixture(scope="module")
def reference():
    script = Path(__file__).with_name("new_processes.py")

    def answers(folder, messages):
        text = json.dumps(messages)
        return json.loads(
            subprocess.check_output([sys.executable, script], input=text, cwd=folder, text=True)
        )

    return answers


@pytest.mark.parametrize("names", list(mixes_replicas()))
def test_a_mix_of_habits_gives_what_new_processes_give(folder, reference, names):
    head, code = app_of(names)
    messages = [(code, p, "query", [float(n), 1.0]) for n in (1, 2, 3) for p in (0, 1)]
    with opened(folder, head) as board:
        answers = [board.answer(c, p, kind=k, model=[np.array(w)]) for c, p, k, w in messages]
    assert [found_in(answer) for answer in answers] == reference(folder, messages)
    assert any("new process" in note for answer in answers for note in answer.notes)


def test_caches_are_filled_once_for_each_partition(folder):
    head, code = app_of([*CACHES, *HARMLESS])
    with opened(folder, head) as board:
        for number in range(3):
            for partition, kind in ((0, "query"), (1, "evaluate"), (0, "evaluate"), (1, "query")):
                answer = board.answer(code, partition, kind=kind, model=[np.full(2, number)])
                assert (answer.outcome, answer.notes, answer.warnings) == ("reply", (), ())
    assert (folder / "loads").read_text() == "0 " * len(CACHES) + "1 " * len(CACHES)


def test_a_librarys_unseeded_generator_repeats_nowhere(folder):
    with opened(folder, "import library\n") as board:
        found = {board.ask("found = library.unseeded.random()", p) for p in (0, 1, 2) * 2}
    assert len(found) == 6


@pytest.mark.parametrize("generator", ["random", "np.random"])
def test_what_the_import_draws_without_a_seed_is_new_for_each_message(folder, generator):
    with opened(folder, f"{HEAD}SALT = {generator}.random()\n") as board:
        assert len({board.ask("found = SALT") for _ in range(3)}) == 3


def test_a_cache_whose_loading_draws_or_seeds_is_not_kept(folder):
    draws = "global cache\nif cache is None: cache = np.random.rand(3)\nfound = np.random.rand()"
    with opened(folder, "import numpy; numpy.random.seed(5)\n") as board:
        assert [board.ask(draws) for _ in range(3)] == [np.random.RandomState(5).rand(4)[3]] * 3
    seeds = "global cache\nif cache is None: random.seed(5); cache = [[1]]\nfound = random.random()"
    with opened(folder) as board:
        assert [board.ask(seeds) for _ in range(3)] == [random.Random(5).random()] * 3


def test_a_reply_that_may_have_seen_leftover_state_gets_a_warning(folder):
    grows = "global cache; open('runs', 'a').write('.'); cache = [*(cache or []), [1]]"
    with opened(folder) as board:
        board.answer(grows), board.answer("", kind="evaluate")
        assert "a.cache changes" in board.answer(grows).warnings[0]
    (folder / "runs").unlink()
    with opened(folder) as board:
        answers = [board.answer(grows, moves=False) for _ in range(3)]
    assert [bool(answer.warnings) for answer in answers] == [False, True, False]
    assert (folder / "runs").read_text() == "...", "no message has run twice"


@pytest.mark.timeout(400)
def test_torch_is_shared_only_as_the_app_would_import_it(folder, torch, monkeypatch):
    table = "import torch\nTABLE = torch.zeros(1 << 20).exp()\n"  # It starts OpenMP's threads.
    (folder.parent / "site-packages" / "table.py").write_text(table)
    head = (
        "import os\ndef set_up(): os.environ['OMP_NUM_THREADS'] = '2'\nset_up()\n"
        "import torch, table\nNET = torch.nn.BatchNorm1d(1)\n"
    )
    code = "found = [torch.get_num_threads(), int((table.TABLE * 2).mean()), int(NET.training)]"
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    with opened(folder, head) as board:
        threads = min(2, os.cpu_count())
        assert board.ask(f"{code}; NET.eval()") == board.ask(code) == [threads, 2, 1]
        assert len({board.ask("found = torch.rand(1).item()", p) for p in (1, 2, 1, 2)}) == 4
        maps = Path(f"/proc/{board.ask('found = os.getppid()')}/maps").read_text()
        assert "libtorch" in maps, "it is still imported only once"
        assert board.ask("found = torch.is_grad_enabled(); torch.set_grad_enabled(False)")
        assert board.ask("found = torch.is_grad_enabled()")


def test_files_that_hold_state_are_told_from_logs_and_inputs(folder):
    (folder / "input.txt").write_text("1")
    os.utime(folder / "input.txt", (0, 0))
    with opened(folder) as board:
        harmless = board.answer("open('input.txt').read(); open('log', 'a').write('.')")
        writes = board.answer("np.save('steps.npy', 1)")
        reads = board.answer("np.load('steps.npy')")
    found = [(answer.left_file, answer.read_file) for answer in (harmless, writes, reads)]
    assert found == [("", ""), ("steps.npy", ""), ("", "steps.npy")]


@pytest.mark.parametrize(
    ("module", "named"), [("flwr_datasets.common.telemetry", ""), ("my_datasets", "source")]
)
def test_a_file_that_a_data_library_keeps_for_itself_is_not_the_apps(folder, module, named):
    code = f"exec('open(\"source\", \"w\").close()', {{'__name__': {module!r}}})"
    with opened(folder) as board:
        assert board.answer(code).left_file == named


def test_relative_paths_begin_in_the_app_and_find_what_a_board_has_stored(folder):
    kit = folder.parent
    (kit / "manifest.json").write_text(Manifest({"agent.json": ""}).dump())
    files = {"app/data/shipped": "1", "data/stored": "2", "alone": "3", "agent.json": ""}
    for name, text in files.items():
        (kit / name).parent.mkdir(exist_ok=True)
        (kit / name).write_text(text)
    with opened(folder) as board:
        code = "found = [open(name).read() for name in ('data/shipped', 'data/stored', 'alone')]"
        assert board.ask(code) == ["1", "2", "3"]
    assert not (folder / "agent.json").exists()


def test_a_first_download_goes_on_when_its_message_is_stale(folder):
    before = signal.getsignal(signal.SIGURG)
    with socket.create_server(("127.0.0.1", 0)) as server, opened(folder) as board:
        connect = f"import socket; s = socket.create_connection({server.getsockname()})"
        code = f"{connect}; open('downloaded', 'wb').write(s.recv(1))"
        accepted = []

        def interrupt():
            accepted.append(server.accept()[0])
            interruption.request()

        interruption.install()
        threading.Thread(target=interrupt).start()
        try:
            with pytest.raises(interruption.Interrupted):
                board.answer(code)
        finally:
            interruption.withdraw()
            signal.signal(signal.SIGURG, before)
        assert board.ask("found = 1") == 1, "the worker is free meanwhile"
        with accepted[0] as connection:
            connection.sendall(b"!")
        wait_until(lambda: (folder / "downloaded").read_bytes() == b"!", "the download")
