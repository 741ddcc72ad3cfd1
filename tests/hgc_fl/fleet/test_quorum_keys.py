"""`quorum` and `max-staleness`, as keys, flags and keywords."""

import json

import pytest

from hgc_fl import CodedDescent, InputError, MqttGrid
from hgc_fl.fleet import dump_fleet, load_fleet
from tests.harness.runs import fleet_text

NO_SHARE = "is not a share of the examples; use above 0 and up to 1, such as 0.5 for 50%"
NOT_WITH_64 = "bits = 64 promises the same result whichever devices are late, which quorum = 0.5"


@pytest.mark.parametrize(
    ("key", "value", "problem"),
    [
        *(("quorum", value, NO_SHARE) for value in ("0", "1.5", "50", "-0.5", "nan")),
        ("quorum", '"50%"', "is not a number; write one such as 0.5"),
        ("quorum", "true", "is not a number"),
        ("max-staleness", "-1", "is too small; use 0 or more"),
        ("max-staleness", "1.5", "is not a whole number"),
        ("max-staleness", "true", "number; write one such as 1"),
    ],
)
def test_a_bad_value_is_refused_with_its_fix(cli, write, key, value, problem):
    in_file = cli("plan", write(fleet_text(1, 2, f"[training]\n{key} = {value}")))
    as_flag = cli("plan", write(fleet_text(1, 2)), f"--{key}", value.strip('"'))
    for status, _, said in (in_file, as_flag):
        assert (status, said.count("\n")) == (2, 1)
        assert f"{key} = " in said and problem in said


@pytest.mark.parametrize(
    ("tables", "flags"),
    [
        ("[training]\nquorum = 0.5\n[coding]\nbits = 64", ()),
        ("[training]\nquorum = 0.5", ("--bits", 64)),
        ("[coding]\nbits = 64", ("--quorum", 0.5)),
    ],
)
def test_64_bits_are_refused_with_a_quorum_and_the_advice_works(cli, write, tables, flags):
    path = write(fleet_text(1, 2, tables))
    status, _, said = cli("plan", path, *flags)
    assert status == 2 and NOT_WITH_64 in said
    for advice in (("--bits", 32), ("--quorum", 1)):
        assert cli("plan", path, *flags, *advice)[0] == 0


def test_64_bits_are_refused_with_a_quorum_as_keywords(write):
    with (
        MqttGrid.emulated(write(fleet_text(1, 1))) as grid,
        pytest.raises(InputError, match=NOT_WITH_64),
    ):
        CodedDescent(quorum=0.5, bits=64).start(grid)


def test_a_written_fleet_has_the_keys_only_if_they_were_given(write):
    path = write(fleet_text(1, 2))
    text = dump_fleet(load_fleet(path), "")
    assert "quorum" not in text and "staleness" not in text
    text = dump_fleet(load_fleet(path, {"quorum": "0.5", "max_staleness": "7"}), "")
    assert "quorum = 0.5\nmax-staleness = 7\n" in text


@pytest.mark.parametrize("command", ["plan", "simulate"])
def test_a_prediction_says_that_it_leaves_a_quorum_out(cli, write, command):
    path = write(fleet_text(1, 2, "", "shard-ms = 10"))
    for quorum in (1, 0.5):
        _, printed, said = cli(command, path, "--quorum", quorum, "--json")
        document = json.loads(printed)
        figures = document if command == "plan" else document["schemes"]["auto"]
        assert figures["exact"] is (quorum == 1)
        assert ("These figures leave out quorum" in said) == (quorum < 1)
