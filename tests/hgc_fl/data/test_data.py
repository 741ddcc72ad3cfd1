import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from hgc_fl import InputError
from hgc_fl.data import load_dataset, split
from hgc_fl.data.public import download
from tests.harness.datasets import write_cifar, write_mnist
from tests.harness.runs import fleet_text


def test_the_formats_are_read(tmp_path):
    images, records = write_mnist(tmp_path), write_cifar(tmp_path)
    for name in ("mnist", "fashion-mnist"):
        np.testing.assert_array_equal(load_dataset(name, str(tmp_path)).test_x[:, 0], images)
    cifar = load_dataset("cifar10", str(tmp_path))
    assert (cifar.train_x.shape, cifar.classes) == ((50, 3, 32, 32), 10)
    np.testing.assert_array_equal(cifar.test_x.reshape(10, -1), records[:, 1:])


@pytest.mark.parametrize(("level", "most"), [(1, 10), (2, 5), (3, 2)])
@pytest.mark.parametrize("shards", [7, 40])
def test_each_sample_is_in_one_shard_with_few_enough_classes(level, most, shards):
    digits = load_dataset("digits")
    parts = split(digits, shards, level, seed=0)
    assert sorted(np.concatenate(parts)) == list(range(len(digits.train_y)))
    assert max(len(set(digits.train_y[part])) for part in parts) == most


@pytest.fixture
def refusal(cli, run):
    def refusal(*flags):
        status, _, message = cli("emulate", "--out", run.out, *flags)
        assert (status, message.count("\n")) == (2, 1)
        assert not run.out.exists()
        return message

    return refusal


@pytest.mark.parametrize(
    ("dataset", "name"), [("mnist", "train-images-idx3-ubyte.gz"), ("cifar10", "data_batch_3.bin")]
)
def test_a_truncated_or_missing_file_is_named(refusal, tmp_path, dataset, name):
    write_mnist(tmp_path), write_cifar(tmp_path)
    path, flags = tmp_path / name, ("--dataset", dataset, "--data-dir", tmp_path)
    path.write_bytes(path.read_bytes()[:-100])
    assert f"{path}: this file is truncated" in refusal(*flags)
    path.unlink()
    assert f"{path}: no such file; correct data-dir" in refusal(*flags)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"x": np.ones((30, 2)), "y": np.ones(29, int)},
            "the training data has 30 samples but 29 labels",
        ),
        ({"x": np.full((30, 2), np.nan), "y": np.ones(30, int)}, "not all finite"),
        ({"x": np.ones((30, 2)), "y": -np.ones(30, int)}, "number the classes from 0"),
        ({"x": np.ones((30, 2)), "y": np.ones(30)}, "y.astype(int)"),
        ({"x": np.ones((30, 2)), "y": np.eye(30, dtype=int)}, "one-hot"),
        ({"images": np.ones((30, 2))}, "name them x and y"),
        ({"x": np.array([{}] * 30), "y": np.ones(30, int)}, "x holds Python objects"),
    ],
)
def test_a_wrong_npz_is_explained(refusal, tmp_path, arrays, message):
    np.savez(tmp_path / "own.npz", **arrays)
    found = refusal("--dataset", tmp_path / "own.npz")
    assert "own.npz" in found
    assert message in found


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serves MNIST on loopback. Yields its folder, and the requests that it has had."""
    folder, requests = tmp_path / "mirror", []
    write_mnist(folder)

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        sums = {path.name: hashlib.md5(path.read_bytes()).hexdigest() for path in folder.iterdir()}
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setitem(download.SOURCES, "mnist", (address, sums))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield folder, requests
        server.shutdown()


def test_a_dataset_is_downloaded_once(mirror):
    assert [len(load_dataset("mnist").train_y) for _ in range(2)] == [120, 120]
    assert len(mirror[1]) == 4


def test_a_download_with_a_wrong_checksum_is_not_kept(mirror, tmp_path):
    for path in mirror[0].iterdir():
        path.write_bytes(b"<html>Please log in</html>")
    with pytest.raises(InputError, match="checksum is wrong"):
        load_dataset("mnist")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize("fault", ["foreseen", "raised"])
def test_a_table_that_does_not_fit_in_memory_gets_one_line(refusal, write, monkeypatch, fault):
    path = write("a,b,y\n" + "1.5,2.5,on\n3.5,4.5,off\n" * 500, "big.csv")
    if fault == "foreseen":
        monkeypatch.setattr("hgc_fl.data.dataset.total_and_free_bytes", lambda: (0, 50_000))
    else:
        monkeypatch.setattr("hgc_fl.data.sources.held_out", lambda *_: np.empty(1 << 58))
    assert "big.csv: it does not fit in the server's memory" in refusal("--dataset", path)


def test_simulated_training_gives_the_notes(cli, write):
    write("a,b,y\n" + "1.5,2.5,on\n3.5,4.5,On\n" * 20, "t.csv")
    path = write(fleet_text(1, 2, '[training]\ndataset = "t.csv"\nrounds = 2', "shard-ms = 1"))
    status, _, said = cli("simulate", path, "--train", "--scheme", "uncoded")
    assert status == 0
    assert "note: t.csv: 40 rows; predicting 'y' (On, on)" in said
    assert "'On' and 'on' are separate classes" in said
