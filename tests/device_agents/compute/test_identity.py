"""Arrays are known by a digest of their bytes, and libraries by the record of their install."""

import hashlib

import numpy as np
import pytest

from device_agents.compute import contents
from device_agents.compute.installed import is_in_stdlib, is_installed


@pytest.mark.parametrize("has_xxhash", [True, False])
def test_changes_that_keep_every_sum_are_seen(monkeypatch, has_xxhash):
    if not has_xxhash:
        monkeypatch.setattr(contents, "_hash", hashlib.sha256)
    table = np.random.default_rng(0).integers(1, 99, (512, 512))
    shifted = table.copy()
    shifted[:2, :2] += [[1, -1], [-1, 1]]
    arrays = table, shifted, table.astype(float), -table.astype(float)
    assert len({contents.digest(array) for array in arrays}) == 4
    assert contents.contents_of({-1}) != contents.contents_of({-2})


def test_a_library_is_what_was_installed_wherever_it_lies(write, tmp_path):
    write("lib/__init__.py,sha256=x,1\nsingle.py,,\n", "my-packages/lib-1.0.dist-info/RECORD")
    names = "lib/deep/a.py", "single.py", "own.py", "own/lib/a.py", "env/site-packages/any.py"
    found = [is_installed(str(tmp_path / "my-packages" / name)) for name in names]
    assert found == [True, True, False, False, True]
    app = tmp_path / "site-packages" / "app"
    assert not is_installed(str(app / "client.py"), below=app)
    assert is_in_stdlib(hashlib.__file__) and not is_in_stdlib(np.__file__)
