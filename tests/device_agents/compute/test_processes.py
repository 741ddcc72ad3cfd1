"""A worker's processes for an app: apart from the agent, from each other, and from other runs."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

from device_agents.compute import interruption
from device_agents.compute.client_app import AppError
from device_agents.compute.partition.frozen import FrozenBlobs
from device_agents.compute.processes import pool
from hgc_fl.fleet import load_fleet
from hgc_fl.flower.exchange.partitions import terms_of
from tests.device_agents.compute.board import Board, opened
from tests.harness.runs import fleet_text, wait_until


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    with opened(tmp_path_factory.mktemp("app")) as board:
        yield board


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_cache_lasts_and_is_one_partitions_own(board):
    code = "global cache; cache = cache or [context.node_id, os.getpid()]; found = cache"
    first, second, again = (board.ask(code, partition) for partition in (1, 2, 1))
    assert first == again
    assert (first[0], second[0]) == (3, 4)
    assert len({first[1], second[1], os.getpid()}) == 3


def test_a_global_counter_starts_anew_for_each_message_as_on_a_supernode(board):
    assert [board.ask("global calls; calls += 1; found = calls") for _ in range(3)] == [1, 1, 1]


@pytest.mark.parametrize("draw", ["random.random()", "np.random.rand()", "noise.random()"])
def test_unseeded_generators_repeat_nowhere(board, draw):
    assert len({board.ask(f"found = {draw}", partition) for partition in (3, 4, 3, 4)}) == 4


def test_a_seed_makes_replicas_agree_and_partitions_differ(board):
    code = "found = random.random() + np.random.rand()"
    found = [board.ask(code, partition, seeded=True) for partition in (3, 4, 3)]
    assert found[0] == found[2] != found[1]


@pytest.mark.parametrize(
    ("tables", "seeded"),
    [("", False), ("[training]\nseed = 0", True), ('[coding]\ncode = "roots"', True)],
)
def test_only_the_user_asks_for_seeds(write, tables, seeded):
    assert terms_of(load_fleet(write(fleet_text(2, 2, tables))), "").seeded == seeded


def test_an_import_that_seeds_does_so_for_each_message_and_may_set_the_environment(tmp_path):
    head = (
        "import os; os.environ['TZ'] = 'set first'\nimport numpy; numpy.random.seed(5)\n"
        "from flwr.clientapp.mod import LocalDpMod\n"
    )
    with opened(tmp_path, head) as board:
        found = [board.ask("found = np.random.rand()") for _ in range(2)]
        assert found == [np.random.RandomState(5).rand()] * 2
        assert not board.answer("").warnings
        assert "work out the noise" in board.answer("", seeded=True).warnings[0]


def test_pools_and_signal_handlers_work(board):
    code = (
        "signal.signal(signal.SIGTERM, lambda *_: None); os.kill(os.getpid(), signal.SIGTERM)\n"
        "signal.signal(signal.SIGTERM, signal.SIG_DFL)\n"
        "with multiprocessing.Pool(2) as pool: found = sum(pool.map(abs, [-1, 2]))"
    )
    assert board.ask(code) == 3


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("pool = multiprocessing.Pool(1); ctypes.string_at(0)", "died of SIGSEGV"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "as when memory runs out"),
        ("np.ones(2**50)", "Unable to allocate"),
        ("os._exit(3)", "exited with status 3"),
        ("sys.exit('giving up')", "giving up"),
    ],
)
def test_a_crash_is_an_answer_with_its_cause(board, code, cause):
    answer = board.answer(code, 5)
    assert (answer.outcome, answer.worker) == ("failure", "g/w")
    assert cause in answer.reason
    assert board.ask("found = 1", 5) == 1


@pytest.mark.parametrize(
    "words",
    [
        "CUDA out of memory. Tried to allocate 20.00 MiB",
        'NVML_SUCCESS == r INTERNAL ASSERT FAILED at "c10/cuda/CUDACachingAllocator.cpp":995',
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "shapes do not match",
    ],
)
def test_kept_processes_give_way_when_the_gpu_is_full(tmp_path, words):
    head = f"""
import fcntl, os
data = None
def load():
    try:
        fcntl.flock(os.open({str(tmp_path / "gpu")!r}, os.O_CREAT), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        raise RuntimeError({words!r}) from None
    return np.arange(5.0)
"""
    code = "global data\nif data is None: data = load()"
    with opened(tmp_path, head) as board:
        outcomes = [board.answer(code, partition).outcome for partition in range(2)]
    assert outcomes == ["reply", "failure" if "shapes" in words else "reply"]


def test_a_process_that_died_while_idle_is_replaced(board):
    for code in ("found = os.getpid()", "found = os.getppid()"):
        os.kill(pid := board.ask(code, 6), signal.SIGKILL)
        wait_until(lambda pid=pid: gone(pid), "its end")
        assert [board.ask("found = 1", partition) for partition in (6, 7, 8)] == [1] * 3


def test_only_an_array_that_is_the_same_throughout_is_reused():
    frozen, rng = FrozenBlobs(), np.random.default_rng(0)
    backbone = rng.bytes(1 << 20)
    edited = b"edit" + backbone[4:]
    sent = [[blob, rng.bytes(1 << 20)] for blob in (backbone, backbone, backbone, edited)]
    found = [frozen.reuse([memoryview(blob) for blob in blobs]) for blobs in sent]
    assert [list(map(bytes, blobs)) for blobs in found] == sent
    assert found[2][0] is found[1][0]
    assert all(isinstance(head, memoryview) for _, head in found), "what changes is not kept"


def test_memory_stays_bounded_with_many_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_MAX_IDLE_BYTES", 100 << 20)
    code = "global cache; cache = np.ones(30 << 20, 'u1') if cache is None else cache"
    with opened(tmp_path) as board:
        first, second = ([board.ask(code, k, "pid") for k in range(12)] for _ in range(2))
        wait_until(lambda: sum(not gone(pid) for pid in {*first, *second}) <= 4, "the others' end")
    assert set(first) & set(second), "some keep their process from one round to the next"


def test_stale_work_is_ended_with_what_it_started(board, tmp_path):
    file, before = tmp_path / "pid", signal.getsignal(signal.SIGURG)
    child = "subprocess.Popen(['sleep', '60'])"
    code = f"open({str(file)!r}, 'w').write(str({child}.pid)); time.sleep(60)"

    def interrupt():
        wait_until(lambda: file.exists() and file.read_text(), "the app")
        interruption.request()

    interruption.install()
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(interruption.Interrupted):
            board.answer(code, 9)
    finally:
        interruption.withdraw()
        signal.signal(signal.SIGURG, before)
    wait_until(lambda: gone(int(file.read_text())), "the end of the app's child", 10)


def test_nothing_outlives_a_killed_agent(tmp_path):
    code = "found = [os.getpid(), os.getppid(), subprocess.Popen(['sleep', '60']).pid]"
    script = (
        "import os, pathlib; from tests.device_agents.compute.board import Board\n"
        f"board = Board(pathlib.Path({str(tmp_path)!r}))\n"
        f"print(*board.ask({code!r}), flush=True); os.kill(os.getpid(), 9)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=50)
    pids = [int(pid) for pid in done.stdout.split()]
    assert len(pids) == 3, done.stderr
    wait_until(lambda: all(map(gone, pids)), "their end", 10)


def test_an_app_that_does_not_load_says_why(tmp_path):
    with pytest.raises(AppError, match="No module named 'absent_library'"):
        Board(tmp_path, "import absent_library\n")
