from contextlib import ExitStack

import pytest

from hgc_fl.fleet import load_fleet
from tests.harness import reference
from tests.harness.kits import on_loopback, provision, start_device


class Lab(ExitStack):
    """Kits on loopback, and the devices that have been started from them."""

    def __init__(self, folder):
        super().__init__()
        self.kits, self.file = folder / "kits", folder / "fleet.toml"
        self.server = self.kits / "server"

    def provision(self, text, *flags):
        self.file.write_text(on_loopback(text))
        provision(self.file, self.kits, *flags)
        self.fleet = load_fleet(self.file)

    def start(self, *devices):
        for device in devices or self.fleet.devices:
            self.enter_context(start_device(self.kits, device))

    def assert_exact(self, run, classes=10):
        expected = reference.logistic(load_fleet(self.file, {"rounds": run.done}), classes)
        assert reference.distance(run.model, expected) < 1e-4


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab
