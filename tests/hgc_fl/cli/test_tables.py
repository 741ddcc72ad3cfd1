"""Tables stay whole at 80 columns, and the sentences under them get their plurals right."""

import json

import pytest

from device_agents.doctor.report import Check, Report
from hgc_fl.cli.devices.kits import print_reports
from hgc_fl.cli.devices.status import show_status
from hgc_fl.cli.layout import Column, table_lines
from hgc_fl.cli.tables import show_comparison, show_plan, tolerance_sentence
from tests.harness.runs import ROOT, fleet_text

LONG_NAME = "a-board-in-the-basement-of-the-north-building-of-the-clinic"


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def whole_words(text):
    """Return the words of `text`, having checked that it fits."""
    assert max(map(len, text.splitlines())) <= 80
    assert "…" not in text and "(s)" not in text
    return text.replace(",", " ").split()


def test_text_wraps_between_words_and_a_long_name_gets_its_own_line():
    columns = [Column("Name"), Column("Load", numeric=True), Column("Shards")]
    rows = [["a", "3", "10-11, 20-21, 30-31"], ["a-much-longer-name", "12", "7"], ["b", "is down"]]
    assert table_lines(columns, rows, 26) == [
        "Name  Load  Shards",
        "a        3  10-11, 20-21,",
        "            30-31",
        "a-much-longer-name",
        "        12  7",
        "b     is down",
    ]


def test_a_plan_with_long_names_and_scattered_shards_is_whole(cli, write, capsys):
    text = fleet_text(2, 3, "[training]\nshards = 36").replace('"g1"', f'"{LONG_NAME}"')
    plan = json.loads(cli("plan", write(text), "--scheme", "hgc", "--json")[1])
    worker = plan["gateways"][0]["workers"][0]
    shards, standby = list(range(1000, 1020, 2)), list(range(2000, 2020, 2))
    worker |= {"name": f"{LONG_NAME}2", "shards": shards, "standby": standby}
    show_plan(plan)
    expected = {LONG_NAME, worker["name"], "Standby", "tolerates", *map(str, shards + standby)}
    assert expected <= set(whole_words(capsys.readouterr().out))


def test_the_plan_of_the_papers_largest_fleet_is_whole(cli):
    output = cli("plan", ROOT / "examples" / "paper-mnist-200.toml", "--scheme", "jncss")[1]
    assert whole_words(output)[:4] == ["Device", "Load", "Shards", "Standby"]


def test_a_comparison_with_training_and_large_numbers_is_whole(capsys):
    figures = {"mean_round_ms": 1234567, "p95_round_ms": 2345678, "max_worker_load": 10000}
    figures |= {"server_messages": 10000, "copies": 123.45, "seconds": 123456.7}
    figures |= {"accuracy": 1.0, "curve": []}
    show_comparison({"schemes": {"greedy": figures}, "limit_ms": 1, "bits": 8, "skipped": {}})
    expected = {"Accuracy", "(inexact)", "1234567", "2345678", "123.45", "123456.7", "100.00%"}
    assert expected <= set(whole_words(capsys.readouterr().out))


@pytest.mark.parametrize("gateway", ["lab", LONG_NAME])
def test_the_status_of_devices_with_every_reading_is_whole(capsys, gateway):
    up = {"up": True, "version": "0.4.0", "kit_current": True, "free_memory_mb": 131072}
    up |= {"free_disk_mb": 2048 * 1024, "temperature_c": 101, "power_w": 120.5}
    up["throttling"] = ["under-voltage", "a capped clock", "the soft temperature limit"]
    down = {"up": False, "last_seen": "2027-01-05T14:02:00+00:00"}
    devices = {gateway: up, f"{gateway}/pi-1": down, "field": down, "field/pi-1": down}
    show_status([{"name": name, **facts} for name, facts in devices.items()])
    output = capsys.readouterr().out
    expected = {*devices, "Power", "131072", "2048.0", "120.5", "under-voltage", "temperature"}
    assert expected <= set(whole_words(output))
    assert "behind a silent gateway, last seen 2027-01-05 14:02" in output


def test_the_doctor_wraps_a_summary_but_never_a_command(capsys):
    facts = {f"library-{number}": "10.20.30" for number in range(8)}
    fix = f"`ssh {LONG_NAME} sudo systemctl restart hgc-worker`"
    print_reports([Report(LONG_NAME, "0.4.0", 1, facts, [Check("agent", "stopped", fix)])])
    *others, last = capsys.readouterr().out.splitlines()
    assert whole_words("\n".join(others)).count("10.20.30") == 8
    assert last.endswith(fix)


@pytest.mark.parametrize(
    ("gateways", "workers", "sentence"),
    [
        (0, 0, "Tolerates no lost worker, and no lost gateway."),
        (0, 1, "Tolerates 1 lost worker in each site, and no lost gateway."),
        (1, 0, "Tolerates no lost worker, and 1 lost gateway."),
        (2, 3, "Tolerates 3 lost workers in each site, and 2 lost gateways, all at once."),
    ],
)
def test_the_tolerance_is_a_plain_sentence(gateways, workers, sentence):
    assert tolerance_sentence(gateways, workers) == sentence
