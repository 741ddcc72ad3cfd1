import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import tempfile

import pytest
from hypothesis import settings

from broker.process import find_mosquitto
from tests.harness.runs import Run  # It also turns Flower's telemetry off.

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

_HOME = tempfile.TemporaryDirectory()
os.environ.update(FLWR_HOME=_HOME.name, XDG_CACHE_HOME=_HOME.name)


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that none is still running when the rest are done."""
    items.sort(key=lambda item: not item.get_closest_marker("timeout"))


@pytest.fixture
def mosquitto():
    """Skip the test unless Mosquitto is installed."""
    if not find_mosquitto():
        pytest.skip("Mosquitto is not installed")
    return "mosquitto"


@pytest.fixture(params=["mosquitto", "embedded"])
def broker_kind(request):
    """Run the test with each kind of broker."""
    return request.getfixturevalue("mosquitto") if request.param == "mosquitto" else "embedded"


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path / "run")


@pytest.fixture
def write(tmp_path):
    """A function that writes a fleet file, or another, and returns its path."""

    def write(content, name="fleet.toml"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def cli(monkeypatch, capsys):
    """A function that calls `hgc-fl` in this process, and returns its status, stdout and stderr."""
    from hgc_fl.cli import main

    def cli(*arguments):
        monkeypatch.setattr("sys.argv", ["hgc-fl", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return cli
