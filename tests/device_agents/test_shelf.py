"""A kit's published model is replaced whole, or not at all."""

import os

import pytest

from device_agents.kit.shelf import Shelf, unbundled

OLD = {"published.json": b'{"run": "old", "round": 1}', "model.json": b"{}", "model.npz": b"old"}
NEW = {"published.json": b'{"run": "new", "round": 2}', "model.npz": b"new" * 50}


def published(kit):
    return {path.name: path.read_bytes() for path in (kit / "published").iterdir()}


def install_until(kit, files, last_step):
    """Install in a process that dies at a step that changes the disk. Return whether it died."""
    if not (child := os.fork()):
        steps = iter(range(last_step))

        def dying(function):
            def call(*arguments, **keywords):
                if next(steps, None) is None:
                    os._exit(9)
                return function(*arguments, **keywords)

            return call

        for name in ("fsync", "rename", "replace", "symlink", "unlink", "mkdir", "rmdir"):
            setattr(os, name, dying(getattr(os, name)))
        try:
            Shelf(kit).install(files)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_death_at_any_step_leaves_the_old_model_or_the_new(tmp_path):
    found = []
    for step in range(100):
        Shelf(tmp_path).install(OLD)
        has_died = install_until(tmp_path, NEW, step)
        found.append(published(tmp_path))
        assert found[-1] in (OLD, NEW) and Shelf(tmp_path).checked()
        if not has_died:
            break
    assert found.count(OLD) > 5 and found[-2:] == [NEW, NEW]
    assert len(list((tmp_path / "models").iterdir())) == 2


def test_a_bundle_is_read_in_any_pieces_and_gives_the_same_model_elsewhere(tmp_path):
    (tmp_path / "board").mkdir()
    bundle = Shelf(tmp_path).install(OLD)
    for size in (1, 7, 1000):
        data = b"".join(bundle.read(offset, size) for offset in range(0, bundle.size, size))
        assert (
            Shelf(tmp_path / "board").install(unbundled(memoryview(data))).digest == bundle.digest
        )
    assert published(tmp_path / "board") == OLD


def test_a_damaged_model_is_withdrawn_and_can_be_installed_again(tmp_path):
    shelf = Shelf(tmp_path)
    (shelf.install(OLD).folder / "model.npz").write_bytes(b"odd")
    assert not shelf.checked() and not os.path.lexists(tmp_path / "published")
    shelf.install(OLD)
    assert published(tmp_path) == OLD


@pytest.mark.parametrize(
    "data", [b'{"../agent.json": 1}\nx', b'{"model.npz": 9}\nx', b"[1]\n", b"x"]
)
def test_a_bundle_can_hold_only_a_models_files(data):
    with pytest.raises(ValueError):
        unbundled(memoryview(data))
