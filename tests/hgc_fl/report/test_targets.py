"""`report` with `--target` and `--export`, beside figures worked out from `rounds.jsonl`."""

import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import hgc_fl
from hgc_fl.records.goal import Goal
from tests.harness.runs import ROOT, Run


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Two seeds of each of two schemes. Their names are not in alphabetical order."""
    parent = tmp_path_factory.mktemp("runs")
    return [
        hgc_fl.simulate(
            out=parent / f"={scheme}-{seed}", scheme=scheme, seed=seed, rounds=30, evaluate_every=2
        ).path
        for scheme in ("uncoded", "auto")
        for seed in (2, 1)
    ]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spent(folder, is_met):
    """Return the rounds, seconds and bytes up to the first line that `is_met`."""
    lines = Run(folder).rounds
    lines = lines[: 1 + next(n for n, line in enumerate(lines) if is_met(line))]
    return [len(lines), *(sum(line[key] for line in lines) for key in ("seconds", "bytes"))]


def table(name):
    with Path("out", name).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("target", "is_met"),
    [
        ("0.88", lambda line: (line["accuracy"] or 0) >= 0.88),
        ("loss=0.7", lambda line: line["loss"] <= 0.7),
    ],
)
def test_each_run_and_each_group_gets_its_cost_to_the_target(cli, folders, target, is_met):
    status, printed, _ = cli("report", *folders, "--target", target, "--export", "out")
    expected = np.array([spent(folder, is_met) for folder in folders])
    keys = [f"{what}_to_target" for what in ("rounds", "seconds", "bytes")]
    assert not status and 2 < expected[:, 0].min() <= expected[:, 0].max() < 30
    assert [row["run"] for row in table("runs.csv")] == [f"'{folder.name}" for folder in folders]
    assert [[float(row[key]) for key in keys] for row in table("runs.csv")] == expected.tolist()
    for row, seconds in zip(table("over_seeds.csv"), expected[:, 1].reshape(2, 2), strict=True):
        found = float(row["seconds_to_target"]), float(row["seconds_to_target_deviation"])
        assert found == pytest.approx((seconds.mean(), seconds.std(ddof=1)))
        assert f"{found[0]:.1f} ± {found[1]:.1f}" in printed
    assert f"{expected[0, 1]:.1f}" in printed.splitlines()[1]
    charts = {path.stem: ElementTree.parse(path).getroot() for path in Path("out").glob("*.svg")}
    assert charts.keys() == {"accuracy", "loss", "round-times"}
    assert list(charts["accuracy"].itertext()).count("uncoded") == 1


def test_a_mean_is_given_only_if_all_seeds_have_reached_the_target(cli, folders):
    best = [max(line["accuracy"] or 0 for line in Run(folder).rounds) for folder in folders]
    assert best[0] != best[1]
    printed = cli("report", *folders, "--target", max(best), "--export", "out")[1]
    assert printed.count("never") == printed.count("1 of 2") == 2
    assert [not row["seconds_to_target"] for row in table("runs.csv")] == [
        own < max(best) for own in best
    ]
    assert "seconds_to_target" not in table("over_seeds.csv")[0]
    document = json.loads(cli("report", *folders, "--target", max(best), "--json")[1])
    assert [group["reached"] for group in document["over_seeds"]] == [1, 1]


def test_a_run_of_the_first_release_has_a_time_and_no_bytes(cli):
    old = ROOT / "tests" / "releases" / "version-1" / "run"
    printed = cli("report", old, "--out", "page.html", "--target", "1%", "--json")[1]
    (summary,) = json.loads(printed)["runs"]
    assert summary["seconds_to_target"] > 0 and summary["bytes_to_target"] is None


@pytest.mark.parametrize(
    ("text", "goal"),
    [
        *((text, Goal("accuracy", 0.9, 1)) for text in ("0.9", "90%", "90", "accuracy = .9")),
        ("rmse=45", Goal("rmse", 45, -1)),
        ("evaluate/f1=0.8", Goal("evaluate/f1", 0.8, 1)),
        ("gap <= -1e-2", Goal("gap", -0.01, -1)),
        ("loss>2", Goal("loss", 2, 1)),
    ],
)
def test_the_ways_to_write_a_target(text, goal):
    assert Goal.parse(text) == goal


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("0,9", "is no target"),
        ("nan", "is no target"),
        ("evaluate/accuracy=80%", "leave out the %"),
        ("120", "is no accuracy"),
        ("gap=1", "whether more is better"),
        ("rmse=1", "no run has the metric 'rmse'; name one of accuracy, loss"),
    ],
)
def test_a_target_that_will_not_do_is_refused(cli, folders, target, words):
    status, _, said = cli("report", *folders, "--target", target)
    assert status == 2 and words in said and not Path("comparison.html").exists()


def test_a_folder_that_is_named_twice_is_one_seed(cli, folders):
    document = json.loads(cli("report", *folders[:2], folders[0], "--json")[1])
    assert [len(group["runs"]) for group in document["over_seeds"]] == [2]


def test_an_early_accuracy_below_one_per_cent_meets_no_target(folders, tmp_path):
    folder = shutil.copytree(folders[0], tmp_path / "app")
    lines = [{"round": n, "evaluate": {"accuracy": a}} for n, a in enumerate((0.9, 20, 85), 1)]
    (folder / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert hgc_fl.read_run(folder).reached(0.8).round == 3
