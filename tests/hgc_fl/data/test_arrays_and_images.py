import numpy as np
import pytest
from PIL import Image

from device_agents.shards.readers import archive
from hgc_fl import InputError
from hgc_fl.data import ReadOptions, load_dataset

X = np.arange(120).reshape(20, 2, 3)


@pytest.fixture
def saved(tmp_path):
    def saved(reading=None, **arrays):
        np.savez_compressed(tmp_path / "own.npz", **arrays)
        return load_dataset(str(tmp_path / "own.npz"), None, reading or ReadOptions())

    return saved


@pytest.mark.parametrize("x", [X.astype(">f8"), np.asfortranarray(X), X.astype("f2")])
def test_any_layout_is_read_in_blocks(saved, monkeypatch, x):
    monkeypatch.setattr(archive, "_BLOCK_BYTES", 170)
    y, names = np.array([b"sit", b"run"] * 10), np.array([{}])
    data = saved(X_train=x, y_train=y, X_test=x[:3], y_test=y[:3], names=names)
    np.testing.assert_array_equal(data.train_x, X)
    assert (data.class_names, data.test_y.tolist()) == (("run", "sit"), [1, 0, 1])


def test_labels_are_numbered_on_request_and_ignored_ones_are_left_out(saved):
    data = saved(ReadOptions(label_type="class"), x=X, y=np.array([-1, 1, 1, -100] * 5))
    assert data.class_names == ("-1", "1")
    assert sorted([*data.train_y, *data.test_y]) == [0] * 5 + [1] * 10
    assert "left out 5 samples" in data.notes[0]


def test_a_value_that_is_not_finite_is_located(saved):
    with pytest.raises(InputError, match=r"x\[7, 1, 2\] is nan"):
        saved(x=np.where(X == 47, np.nan, X), y=np.zeros(20, int))


def test_pixels_are_standardized_by_channel(saved):
    x, y = X.astype(np.uint8), np.zeros(20, int)
    data = saved(ReadOptions(standardize=True), x_train=x, y_train=y, x_test=x, y_test=y)
    about = data.description()
    mean, std = (np.array(about[key])[:, None] for key in ("mean", "std"))
    np.testing.assert_allclose(data.test_x, (X / about["divide_by"] - mean) / std, atol=1e-5)
    np.testing.assert_allclose(mean[:, 0], X.mean(axis=(0, 2)) / 255, rtol=1e-6)


def test_a_folder_of_images(tmp_path, write):
    pixels = np.random.default_rng(0).integers(256, size=(4, 6, 3), dtype=np.uint8)
    turned = Image.Exif()
    turned[0x0112] = 6
    for name, image, options in (
        ("train/cat/1.png", Image.fromarray(pixels), {}),
        ("train/cat/more/2.PNG", Image.fromarray(np.rot90(pixels)), {"exif": turned}),
        ("train/dog/1.bmp", Image.new("L", (9, 9), 7), {}),
        ("val/dog/1.png", Image.fromarray(pixels).convert("RGBA"), {}),
    ):
        image.save(write("", f"set/photos/{name}"), **options)
    write("", "set/photos/train/cat/._1.png"), write("", "set/photos/train/dog/Thumbs.db")
    data = load_dataset(str(tmp_path / "set"))
    first = pixels.transpose(2, 0, 1)
    np.testing.assert_array_equal(data.train_x, [first, first, np.full_like(first, 7)])
    np.testing.assert_array_equal(data.test_x, [first])
    assert (data.class_names, [*data.train_y, *data.test_y]) == (("cat", "dog"), [0, 0, 1, 1])
    assert all(words in " ".join(data.notes) for words in ("resized 1", "Thumbs.db", "255"))
    assert load_dataset(str(tmp_path / "set"), None, ReadOptions(image_size=8)).input_shape == (
        3,
        8,
        8,
    )
    write("no image", "set/photos/train/dog/2.jpg")
    with pytest.raises(InputError, match=r"2\.jpg: not an image"):
        load_dataset(str(tmp_path / "set"))


def test_all_unreadable_images_are_named_at_once(tmp_path, write):
    noise = Image.fromarray(np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8))
    for name in ("cat/1.png", "cat/2.jpg", "dog/1.png", "dog/2.jpg", "dog/3.png"):
        noise.save(write("", name))
    write("<html>", "cat/3.png")
    for name in ("cat/2.jpg", "dog/1.png"):
        write((tmp_path / name).read_bytes()[:900], name)
    with pytest.raises(InputError, match="3 images cannot be read") as refusal:
        load_dataset(str(tmp_path))
    named = [line.split(":")[0].strip() for line in str(refusal.value).splitlines()[1:]]
    assert named == ["cat/2.jpg", "cat/3.png", "dog/1.png"]
