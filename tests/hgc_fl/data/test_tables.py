"""A table gives the same numbers however it was saved."""

import gzip
import tracemalloc

import numpy as np
import pytest

from device_agents.shards.preparing.moments import Moments
from device_agents.shards.readers import cells
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.readers.table import Table
from hgc_fl import InputError
from hgc_fl.data import ReadOptions, load_dataset

X = [[-1.5, 1200.25], [0.125, 980.0], [22.0, 15300.5], [3.75, 1001.0]] * 3
LABELS = ["walk", "café", "sit down", "walk"] * 3


def table(separator=",", number=str):
    rows = [["id", "time", "temp", "load", "activity"]]
    for n, (values, label) in enumerate(zip(X, LABELS, strict=True)):
        rows.append([str(7 * n), f"2024-03-01 10:{n:02d}", *map(number, values), label])
    return "".join(separator.join(row) + "\n" for row in rows)


def german(value):
    return f"{value:,}".translate({44: 46, 46: 44})


CLEAN, SEMICOLONS = table(), table(";", german)
HEADER, BODY = CLEAN.split("\n", 1)
SAVED = {
    "as it is": CLEAN,
    "Excel's UTF-8": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": table("\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": SEMICOLONS.encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").replace("é", "e\u0301"),
    "decimal commas and tabs": table("\t", lambda value: str(value).replace(".", ",")),
    "quoted decimal commas": table(",", lambda value: f'"{german(value)}"'),
    "thousands": table(",", lambda value: f'"{value:,}"'),
    "bars": table(" | "),
    "declared": "sep=;\n" + SEMICOLONS,
    "title": "Readings, March\nRate: 5\n\n" + CLEAN,
    "padded title": "Readings;;;;\nSite;4;;;\n;;;;\n" + SEMICOLONS + ";;;;\n",
    "units": f"{HEADER}\n,,°C,N,\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "comments": f"# {HEADER}\n# started\n{BODY}# stopped, at noon\n",
    "two files joined": CLEAN.replace("42,", f"{HEADER}\n42,"),
    "total and remark": CLEAN + "Total,,73.1,55445.25,\nExported by the logger\n",
}


def read(path, **options):
    found = Table(FilePrefix.of(path), ReadOptions(**options))
    x, y, *_ = zip(*found.blocks(), strict=True)
    return found, np.concatenate(x).tolist(), np.concatenate(y).tolist()


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same(write, way):
    found, x, y = read(write(SAVED[way], "t.csv"))
    assert (found.columns, found.label, x, y) == (["temp", "load"], "activity", X, LABELS)
    assert "id (an id), time (a time)" in " ".join(map(str, found.notes()))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", ["column 1", "column 2"]),
        ("0,1,2\n", ["0", "1"]),
        ("Rate,50\nLog, day 2\nv (m/s),b,y\n", ["v (m/s)", "b"]),
        ("400,410.5,kind\n", ["400", "410.5"]),
    ],
)
def test_headers_that_are_missing_or_numbers(write, header, columns):
    found, x, _ = read(
        write(gzip.compress((header + "5.1,3.5,1\n4,3,2\n" * 9).encode()), "t.csv.gz")
    )
    assert (found.columns, x) == (columns, [[5.1, 3.5], [4, 3]] * 9)


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("1.234", ",", 1234),
        ("0.234", ",", 0.234),
        ("1,5E-3", ".", 0.0015),
        ("1\u202f234,5", ",", 1234.5),
        ("($1,200.50)", ".", -1200.5),
        ("\u221212 %", ".", -0.12),
        ("TRUE", ".", 1),
        ("1_000", ".", None),
        ("1.2.3", ".", None),
        ("1e999", ".", None),
    ],
)
def test_numbers(cell, decimal, value):
    assert cells.number(cell, decimal) == value


def test_numbers_that_could_be_read_in_two_ways_get_a_note(write):
    path = write("a\tb\n1,250\tx\n2,500\ty\n", "t.tsv")
    found, x, _ = read(path)
    assert x == [[1.25], [2.5]]
    assert 'set decimal = "."' in str(found.notes()[0])
    assert read(path, decimal=".")[1] == [[1250], [2500]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("0.125", "", 1), {}, "row 3, column 'temp': the value is missing"),
        (CLEAN.replace("-1.5,1200.25", "NA,NA", 1), {}, "row 2, column 'temp'"),
        (CLEAN.replace("-1.5,1200.25", "err,err", 1), {}, "row 2, column 'temp'"),
        ("\n" + CLEAN.replace("980.0", "98O", 1), {}, "row 4, column 'load': the value '98O'"),
        (CLEAN.replace("22.0", "inf", 1), {}, "row 4, column 'temp'"),
        (CLEAN.replace("café", "", 1), {}, "row 3, column 'activity': the value is missing"),
        (CLEAN.replace("22.0", "22,0", 1), {}, "row 4 has 6 cells"),
        (CLEAN[:-13] + "\n", {}, "row 13, column 'load'"),
        (CLEAN.replace("café", '"café', 1), {}, "row 3: a quote is not closed"),
        (CLEAN, {"label": "activty"}, "did you mean activity?"),
        (CLEAN, {"features": ("temp", "activity")}, "is in features"),
        ("a,when\n1,2024-01-01\n2,2024-01-02\n", {}, "name the one to predict"),
        ("a,y,remark\n1.5,0,ok\n2.5,1,ok\n", {}, "every row has the same 'remark'"),
        (HEADER, {}, "no rows"),
        ("", {}, "no rows"),
        (b"PK\x03\x04", {}, "export it as CSV"),
    ],
)
def test_a_wrong_table_is_explained(write, text, options, message):
    with pytest.raises(InputError, match=message):
        load_dataset(str(write(text, "t.csv")), None, ReadOptions(**options))


def test_the_description_undoes_the_preparation(write):
    data = load_dataset(str(write(SEMICOLONS, "t.csv")))
    about = data.description()
    np.testing.assert_allclose(
        [data.train_x.mean(0), data.train_x.std(0)], [[0, 0], [1, 1]], atol=1e-6
    )
    x = np.concatenate([data.train_x, data.test_x]) * about["std"] + about["mean"]
    names = [about["class_names"][y] for y in (*data.train_y, *data.test_y)]
    assert sorted(zip(x.round(3).tolist(), names, strict=True)) == sorted(
        zip(X, LABELS, strict=True)
    )


@pytest.mark.parametrize(
    ("labels", "kind", "names"),
    [
        (["10", "-1", "2.0", "2"], None, ("-1", "2", "10")),
        (["10", "9"], "class", ("9", "10")),
        (["0.5", "1.5"], None, None),
        ([str(n * n) for n in range(40)], None, None),
        (["1", "2"], "number", None),
    ],
)
def test_numbers_as_labels(write, labels, kind, names):
    path = write("y,a\n" + "".join(f"{label},0.5\n" for label in labels * 2), "t.csv")
    data = load_dataset(str(path), None, ReadOptions(label="Y", label_type=kind))
    assert (data.class_names, data.classes) == (names, len(names or ()))
    assert not data.train_x.any()


def test_classes_that_look_alike_get_a_note(write):
    data = load_dataset(str(write(CLEAN.replace("walk", "Walk.", 1), "t.csv")))
    assert "'Walk.' and 'walk' are separate classes" in " ".join(data.notes)


def test_moments_merge_and_keep_their_digits():
    x = np.random.default_rng(0).normal([1.7e9, 0], [1, 1e-9], (1000, 2))
    merged = Moments.of(x[:1]) + Moments.of(x[1:])
    np.testing.assert_allclose([merged.mean, merged.std], [x.mean(0), x.std(0)], rtol=1e-6)


def test_reading_in_blocks_takes_memory_that_does_not_grow(write, monkeypatch):
    monkeypatch.setattr("device_agents.shards.readers.table._BLOCK_CELLS", 1000)

    def peak(rows):
        path = write("a,b,c,d,e,f,g,y\n" + "1.5,2,3,4,5,6,7,on\n" * rows, "t.csv")
        found = Table(FilePrefix.of(path), ReadOptions())
        tracemalloc.start()
        assert sum(len(block.y) for block in found.blocks()) == rows
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(9000) < 1.5 * peak(3000)
