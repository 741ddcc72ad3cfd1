import pytest

from tests.hgc_fl.flower.stock import APP, open_lab


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    with open_lab(tmp_path_factory.mktemp("lab"), APP) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    return shared_lab.reset()
