"""The one writer of whole files."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from device_agents.stored import replacing, write_bytes


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new folder" / ("n" * 255)
    write_bytes(path, b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"old"]


def test_a_file_is_synced_before_it_is_named_and_its_folder_after(tmp_path, monkeypatch):
    path, seen = tmp_path / "file", []

    def sync(descriptor):
        seen.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", sync)
    write_bytes(path, b"data")
    assert seen == [(False, False), (True, True)]


def test_what_a_crash_left_is_reused_and_a_secret_is_never_open(tmp_path):
    path = tmp_path / "key"
    with replacing(path):
        (partial,) = tmp_path.iterdir()
    partial.write_bytes(b"left by a crash")
    with replacing(path, 0o600) as file:
        assert stat.S_IMODE(partial.stat().st_mode) == 0o600
        file.write(b"new")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"new"]


def test_writers_of_one_file_do_not_mix(tmp_path):
    def write_and_read(n):
        write_bytes(tmp_path / "file", bytes([n]) * 100_000)
        data = (tmp_path / "file").read_bytes()
        return len(data), len(set(data))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(40))) == {(100_000, 1)}
