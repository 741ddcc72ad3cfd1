import codecs
import unicodedata
from dataclasses import replace

import pytest

from hgc_fl.cli.options import SETTINGS
from hgc_fl.fleet import dump_fleet, load_fleet
from hgc_fl.fleet.tables import Coding, Training
from tests.harness.runs import ROOT, event_text

CLEAN = """\
[training]
dataset = "mnist"
rounds = 7

[[gateway]]
name = "Café Zürich"
transfer-ms = 5
worker = [{ name = "pi", count = 2, shard-ms = 10, failure-rate = 0.1 }, { name = "the nano" }]
"""
SPELLINGS = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "both at once": CLEAN.encode().replace("é".encode(), "é".encode("cp1252")),
    "underscore": CLEAN.replace("shard-ms", "shard_ms"),
    "capitals": CLEAN.replace("mnist", "MNIST").replace("[training]", "[Training]"),
    "numbers in quotes": CLEAN.replace("= 7", '= "7"').replace("0.1", '"0.1"'),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
}
MISTAKES = {
    "unknown key": (CLEAN.replace("shard-ms", "shrad-ms"), "shrad-ms", "did you mean shard-ms?"),
    "unknown table": (CLEAN.replace("training", "trainig"), "trainig", "did you mean training?"),
    "unknown dataset": (CLEAN.replace("mnist", "minst"), "dataset", "did you mean mnist?"),
    "syntax": (CLEAN.replace('"mnist"', "mnist"), "line 2", "quotes"),
    "curly quotes": (CLEAN.replace('"mnist"', "“mnist”"), "dataset", "straight quotes"),
    "repeated worker": (CLEAN.replace("the nano", "pi-2"), "'pi-2' is repeated", "rename"),
    "repeated gateway": (CLEAN + CLEAN.partition("\n\n")[2], "name", "rename"),
    "slash": (CLEAN.replace("the nano", "a/b"), "name", "use -"),
    "plus": (CLEAN.replace("the nano", "a+b"), "name", "use -"),
    "hash": (CLEAN.replace("Café", "#"), "name", "use -"),
    "dots": (CLEAN.replace("the nano", ".."), "name", "do not start with a dot"),
    "escape": (CLEAN.replace("the nano", r"\u001b[2J"), "name", "use -"),
    "rate of 1": (CLEAN.replace("0.1", "1"), "failure-rate", "below 1"),
    "negative rate": (CLEAN.replace("0.1", "-0.1"), "failure-rate", "0 or more"),
    "negative time": (CLEAN.replace("= 5", "= -5"), "transfer-ms", "0 or more"),
    "infinite time": (CLEAN.replace("= 10", "= inf"), "shard-ms", "use"),
    "nan": (CLEAN.replace("= 10", "= nan"), "shard-ms", "use"),
    "unit": (CLEAN.replace("= 10", '= "10 ms"'), "shard-ms", "no unit"),
    "event": (CLEAN + event_text(3, "Café Zürich/py-1", "kill"), "device", "Café Zürich/pi-1?"),
    "too many workers": (CLEAN.replace("count = 2", "count = 10000"), "count", "10000 workers"),
    "far too many": (CLEAN.replace("count = 2", "count = 99999999999"), "count", "10000 or less"),
    "empty": ("", "gateway", "hgc-fl init"),
    "too new": ("version = 2\n" + CLEAN, "version", "upgrade"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_file_as_people_save_it_equals_the_clean_one(write, content):
    clean = load_fleet(write(CLEAN))
    assert clean.workers == {"Café Zürich": ("pi-1", "pi-2", "the nano")}
    assert load_fleet(write(content)) == clean


@pytest.mark.parametrize(("content", "key", "fix"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_gets_one_line_with_the_file_the_key_and_the_fix(cli, write, content, key, fix):
    path = write(content)
    status, output, message = cli("plan", path)
    assert (status, output, message.count("\n")) == (2, "", 1)
    assert str(path) in message
    assert key in message
    assert fix in message


def test_a_guessed_code_page_is_named(write, caplog):
    load_fleet(write(CLEAN))
    assert not caplog.text
    load_fleet(write(CLEAN.replace("Café Zürich", "Лаборатория").encode("cp1251")))
    assert "read as Windows-1252" in caplog.text


def test_a_fleet_beyond_the_memory_is_refused_at_once(cli, write, run, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("", (), {"available": 8 << 30}))
    status, _, message = cli("emulate", write(CLEAN.replace("= 2", "= 9000")), "--out", run.out)
    assert status == 2
    assert "hgc-fl simulate" in message
    assert not run.out.exists()


def test_every_key_is_a_flag_and_the_flag_wins(cli, write):
    assert set(SETTINGS) == {*Training.model_fields, *Coding.model_fields} - {"node_config"}
    fleet = load_fleet(write(CLEAN), {"rounds": "9", "scheme": "JNCSS"})
    assert (fleet.training.rounds, fleet.training.dataset) == (9, "mnist")
    assert fleet.coding.scheme == "jncss"
    assert load_fleet(None, {"task": "mine.py:Net"}).training.task == "mine:Net"
    status, _, message = cli("plan", write(CLEAN), "--momentum", "1.5")
    assert status == 2
    assert "--momentum" in message


def test_data_dir_is_relative_to_the_file(write, tmp_path):
    path = write(CLEAN.replace("rounds = 7", 'data-dir = "data"'), "lab/fleet.toml")
    assert load_fleet(path).training.data_dir == str(tmp_path / "lab" / "data")


def test_a_written_fleet_reads_back_the_same(write):
    fleet = load_fleet(write(CLEAN), {"shards": 5})
    assert load_fleet(write(dump_fleet(fleet, "A copy."))) == replace(fleet, events=())


def test_the_manual_lists_every_key():
    from hgc_fl.fleet import tables

    page = (ROOT / "docs" / "fleet-file.md").read_text()
    kinds = (
        Training,
        Coding,
        tables.Network,
        tables.WorkerTable,
        tables.GatewayTable,
        tables.Event,
    )
    keys = {tables.key_of(field) for kind in kinds for field in kind.model_fields}
    assert not [key for key in keys if f"`{key}`" not in page]
