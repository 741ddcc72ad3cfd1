"""Whatever an error tells the user to write is accepted."""

import re
from pathlib import Path

import pytest

from hgc_fl import InputError
from hgc_fl.emulation.schedule import check_delay_scale
from hgc_fl.fleet import parse_fleet, tables
from tests.harness.runs import fleet_text

BAD = ("true", "-1", "0", "0.1", "1.5", "7", "1e30", "10000000000000000000", "nan", '"1,5"', '"x!"')
BAD += ('""', "[]", "[[1]]", "{ a = [] }", '"a:1"')
KEYS = [
    (table, tables.key_of(field))
    for table in (
        "Training",
        "Coding",
        "Network",
        "GatewayTable",
        "WorkerTable",
        "Event",
        "Document",
    )
    for field in getattr(tables, table).model_fields
]
ADVICE = (
    r"such as ([^\s,{]+)",
    r"such as ({.*})$",
    r"use (\S+) or (?:more|less)",
    r"did you mean (\S+)\?",
    r"use (?:one of )?((?:[\w.,-]+, )+[\w,-]+(?: or \d+)?)",
    r"(?:write it as|as in) ([\[{].*[]}])$",
)


def fleet_with(table, key, value):
    """Parse a sound fleet file in which one key of one table has the TOML `value`."""
    found = {
        "Document": {},
        "Training": {},
        "Coding": {},
        "Network": {},
        "WorkerTable": {"name": '"pi"', "data": '"/srv"'},
        "GatewayTable": {"name": '"lab"', "data": '"/srv"'},
        "Event": {"round": "1", "device": '"*/*"', "action": '"kill"'},
    }
    if table == "Event" and (key in map(tables.key_of, tables.Timings.model_fields)):
        found["Event"]["action"] = '"change"'
    if key == "horizon":
        found["Training"]["window"] = "1"
    found[table][key] = value

    def inline(name, **more):
        return "{ " + ", ".join(f"{k} = {v}" for k, v in (more | found[name]).items()) + " }"

    document = {name.lower(): inline(name) for name in ("Training", "Coding", "Network", "Event")}
    document["gateway"] = inline("GatewayTable", worker=inline("WorkerTable"))
    text = "".join(f"{k} = {v}\n" for k, v in (document | found["Document"]).items())
    return parse_fleet(text, "fleet.toml", Path("/nowhere"))


def advised_by(message):
    """Yield each value that the part of a message after its semicolon advises, as TOML."""
    for pattern in () if "is not a key here" in message else ADVICE:
        for found in re.findall(pattern, message.partition("; ")[2]):
            for word in [found] if found[0] in "[{" else re.split(", | or ", found):
                yield word if re.fullmatch(r"[\[{].*|[\d.e+-]*\d", word) else f'"{word}"'


@pytest.mark.parametrize(("table", "key"), KEYS)
def test_the_advice_for_a_key_is_accepted(table, key):
    refused = 0
    for value in BAD:
        try:
            fleet_with(table, key, value)
        except InputError as error:
            refused += 1
            assert "; " in str(error) and "None" not in str(error)
            for advice in advised_by(str(error)):
                if (key, advice) != ("action", '"change"'):  # That needs a timing as well.
                    fleet_with(table, key, advice)
    assert refused


def test_advice_is_found_in_each_form():
    texts = ("x; such as 1", "x; use 2 or less", "x; use 8, 16 or 32", 'x; write it as ["a"]')
    assert [list(advised_by(text)) for text in texts] == [
        ["1"],
        ["2"],
        ["8", "16", "32"],
        ['["a"]'],
    ]


@pytest.mark.parametrize("scale", [-1, 1e-300, 1e6, 1e300, float("inf"), float("nan")])
def test_an_absurd_delay_scale_is_refused(scale):
    fleet = parse_fleet(fleet_text(1, 1, "", "shard-ms = 50"), "fleet.toml", Path())
    with pytest.raises(InputError, match="out of range") as refusal:
        check_delay_scale(fleet, scale)
    advised = re.search(r"use (0), or from (\S+) to (\S+)", str(refusal.value)).groups()
    assert advised[2] == "72000"
    for number in advised:
        check_delay_scale(fleet, float(number))
