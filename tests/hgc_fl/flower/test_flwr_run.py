import pytest

from tests.system import supernodes


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_the_example_finishes_with_a_frozen_supernode(tmp_path, mosquitto):
    assert supernodes.run_system_test(tmp_path, rounds=4)["relative error"] < 1e-4
