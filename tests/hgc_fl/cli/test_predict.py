"""`predict` and `Predictor`, beside forecasts by plain loops."""

import csv
import gzip
import io
import json
import shutil

import numpy as np
import pytest

from device_agents.predicting import Predictor
from hgc_fl.provisioning.publishing import files_of
from tests.harness import forecasts
from tests.harness.runs import Run, fleet_text


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run folder, a new log, and the forecast for each line of that."""
    folder = tmp_path_factory.mktemp("trained")
    old, new = (forecasts.write_log(folder / f"{n}.csv", 120, n, break_at=50) for n in (0, 1))
    (folder / "fleet.toml").write_text(forecasts.fleet_of({"g/w": old}))
    run = Run(folder / "run").complete("emulate", folder / "fleet.toml", "--rounds", 20)
    return run.out, new, forecasts.Forecast([old], 20).predictions(new)


def by_row(cli, *arguments):
    status, printed, error = cli("predict", *arguments, "--json")
    assert not status, error
    return {own["row"]: own["prediction"] for own in json.loads(printed)["predictions"]}


def test_each_whole_window_gets_a_forecast_in_the_labels_unit(cli, trained):
    run, log, expected = trained
    assert by_row(cli, run, log) == pytest.approx(expected, rel=1e-5)
    rows = list(csv.DictReader(io.StringIO(cli("predict", run, log)[1])))
    assert {int(r["row"]): float(r["prediction"]) for r in rows} == pytest.approx(
        expected, rel=1e-5
    )
    assert rows[0]["time"] == log.read_text().splitlines()[5].split(",")[0]


def as_json_lines(rows):
    header, *rows = rows
    return "\n" + "".join(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)


VARIANTS = {
    "other order.csv": lambda rows: "".join(",".join(row[::-1]) + "\n" for row in rows),
    "german.csv": lambda rows: "".join(";".join(row).replace(".", ",") + "\r\n" for row in rows),
    "capitals.tsv": lambda rows: "\n".join("\t".join(row) for row in rows).upper(),
    "more columns.csv": lambda rows: "".join(
        f"x{n % 3},{','.join(r)}\n" for n, r in enumerate(rows)
    ),
    "lines.jsonl": as_json_lines,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_log_in_another_form_gives_the_same_forecasts(cli, trained, write, name):
    run, log, expected = trained
    text = VARIANTS[name](list(csv.reader(io.StringIO(log.read_text()))))
    found = by_row(cli, run, write(gzip.compress(text.encode()), f"{name}.gz"))
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda lines: [line.rpartition(",")[0] for line in lines], "it has no column 'power'"),
        (lambda lines: lines[:5], "needs 5 consecutive rows"),
        (lambda lines: lines[:1], "no rows"),
        (lambda lines: [lines[0], *lines[:0:-1]], "newest first"),
        (lambda lines: [lines[0], *(f"{n}%" if n[-1] != "," else n for n in lines[1:])], "unit"),
    ],
)
def test_a_file_that_will_not_do_is_refused(cli, trained, write, change, words):
    run, log, _ = trained
    bad = write("\n".join(change(log.read_text().splitlines())) + "\n", "bad.csv")
    status, printed, error = cli("predict", run, bad)
    assert (status, printed) == (2, "") and words in error


def test_exactly_one_window_is_enough_and_other_steps_are_noted(cli, trained, write):
    run, log, expected = trained
    lines = log.read_text().splitlines(keepends=True)
    assert by_row(cli, run, write("".join(lines[:6]), "few.csv")) == pytest.approx({6: expected[6]})
    error = cli("predict", run, write("".join([lines[0], *lines[1:40:3]]), "sparse.csv"))[2]
    assert "1800 s apart, and those of training were 600 s apart" in error


def test_a_failed_run_is_not_published(trained, tmp_path):
    events = shutil.copytree(trained[0], tmp_path / "copy") / "events.jsonl"
    assert files_of(events.parent)
    events.write_text(events.read_text().replace('"finished"', '"failed"'))
    with pytest.raises(ValueError, match="this run has failed"):
        files_of(events.parent)


def test_a_program_predicts_from_rows_in_memory(trained):
    run, log, expected = trained
    predictor, raw = Predictor(run), forecasts.Log(log).raw[:30]
    assert (predictor.columns, predictor.window) == (forecasts.COLUMNS, 5)
    with log.open() as file:
        as_text = list(csv.DictReader(file))[:30]
    for rows in (raw, raw.tolist(), as_text, iter(as_text)):
        found = {own.row + 1: own.prediction for own in predictor.predict(rows)}
        assert found == pytest.approx({row: expected[row] for row in range(6, 32)}, rel=1e-5)
    for rows, words in (
        (raw[:4], "only 4"),
        (raw[:, :2], "2 values"),
        ([{"celsius": 1}], "humidity"),
        (as_text[0], "give a list of rows"),
        (None, "give a list of rows"),
        ([[10**400, 1, 1]] * 5, "give a number"),
        ([[1e39, 1, 1]] * 5, "row 1 has a huge number"),
    ):
        with pytest.raises(ValueError, match=words):
            predictor.predict(rows)


def test_classes_are_named_and_stay_text_in_a_spreadsheet(cli, run, write):
    names = {"tcp": "=SUM(A1)", "udp": "-1", "icmp": "@home"}
    rows = [f"{k % 7},{kind},{names[kind]}\n" for k in range(30) for kind in names]
    table = write("".join(["size,kind,y\n", *rows]), "table.csv")
    flags = ("--dataset", table, "--features", "size,kind", "--rounds", 20)
    run.complete("emulate", write(fleet_text(1, 1)), *flags)
    new = write("kind,size\nudp,1\ntcp,2\nicmp,3\n", "new.csv")
    assert by_row(cli, run.out, new) == {2: "-1", 3: "=SUM(A1)", 4: "@home"}
    assert cli("predict", run.out, new)[1] == "row,prediction\n2,-1\n3,'=SUM(A1)\n4,'@home\n"
    assert by_row(cli, run.out, write("kind,size\ntcp,1", "one.csv")) == {2: "=SUM(A1)"}
    assert Predictor(run.out).predict([{"size": 1, "kind": "icmp"}])[0].prediction == "@home"
    error = cli("predict", run.out, write("kind,size,y\nudp,1,a\ntcp,,a\n", "gap.csv"))[2]
    assert "row 3, column 'size': the value is missing; fill it in" in error


def test_arrays_are_scaled_as_in_training(cli, run, write, tmp_path):
    x = np.random.default_rng(0).integers(256, size=(50, 1, 3, 3), dtype=np.uint8)
    np.savez(tmp_path / "old.npz", x=x, y=x[:, 0, 0, 0] // 90)
    np.savez(tmp_path / "new.npz", x=x)
    run.complete(
        "emulate", write(fleet_text(1, 1)), "--dataset", tmp_path / "old.npz", "--rounds", 9
    )
    expected = (x.reshape(50, -1) / 255 @ run.model["weight"].T + run.model["bias"]).argmax(1)
    assert by_row(cli, run.out, tmp_path / "new.npz") == dict(enumerate(expected.tolist(), 1))
    np.savez(tmp_path / "new.npz", x=x[:, :, :2])
    assert "of the shape (1, 3, 3)" in cli("predict", run.out, tmp_path / "new.npz")[2]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("model.json", None, "a Flower app's"),
        ("model.json", '{"version": 9}', "too new"),
        ("model.json", '{"version": 1}', "cannot be read"),
        ("model.npz", "PK", "cannot be read"),
        ("model.npz", None, "has no model.npz"),
    ],
)
def test_a_folder_without_a_usable_model_is_refused(cli, trained, tmp_path, name, content, words):
    file = shutil.copytree(trained[0], tmp_path / "copy") / name
    file.unlink() if content is None else file.write_text(content)
    status, _, error = cli("predict", file.parent, trained[1])
    assert status == 2 and words in error
