"""Reading traces, and what the commands that cannot follow them say."""

import gzip
import re

import pytest

from hgc_fl import InputError
from hgc_fl.emulation.schedule import check_delay_scale, schedules
from hgc_fl.fleet import dump_fleet, load_fleet
from hgc_fl.fleet.traces import Moment
from hgc_fl.records.settings import fleet_label
from tests.harness.runs import event_text, fleet_text

PLAIN = "round,shard-ms,failure-rate\n1,10,0\n3,2.5,0.25\n7,40,0.25\n"


@pytest.fixture
def traced(write):
    """A function that returns a fleet whose workers, or else whose gateway, has this trace."""

    def traced(content, on_gateway=False, more=""):
        write(content, "t.csv")
        keys = ("shard-ms = 7", 'trace = "t.csv"') if on_gateway else ('trace = "t.csv"', "")
        return load_fleet(write(fleet_text(1, 2, "", *keys) + more))

    return traced


def test_a_row_holds_until_the_next_and_the_fleet_file_before_the_first(write):
    write("seconds,shard-ms\n2,50\n4.5,20\n", "1.csv"), write("round,shard-ms\n3,9\n", "2.csv")
    path = write(fleet_text(1, 2, "", 'shard-ms = 7, transfer-ms = 1, trace = "{n}.csv"'))

    def shard_ms(device, round_, seconds):
        own = schedules(load_fleet(path), 2.0, lambda: Moment(99, seconds))[device].at(round_)
        assert own.transfer_ms == 2
        return own.shard_ms / 2

    assert [shard_ms("g1/w-1", 1, s) for s in (0, 1.9, 2, 4.4, 4.5, 1e5)] == [7, 7, 50, 50, 20, 20]
    assert [shard_ms("g1/w-2", r, 100) for r in (1, 2, 3, 500)] == [7, 7, 9, 9]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " "),
        PLAIN.replace("\n", ",\n") + ",,\n\n",
        PLAIN.rstrip(),
        f"# {PLAIN}",
        f"# {PLAIN}".replace(",", " "),
        gzip.compress(PLAIN.encode(), mtime=0),
        "# by a script\n" + PLAIN.replace("round,shard-ms", '"Round", Shard_MS '),
        "round,failure-rate,shard-ms\n1.0,0%,1e1\n3.0,25%,2.5\n7.0,,40\n",
        '{"round": 1, "shard-ms": 10, "failure-rate": 0}\n'
        '{"round": 3, "shard-ms": 2.5, "failure-rate": 0.25}\n{"round": 7, "shard-ms": 40}\n',
    ],
)
def test_other_forms_of_a_trace_give_the_same_fleet(traced, content):
    usual, other = traced(PLAIN), traced(content)
    assert other.traces["g1/w-2"].at(Moment(6)) == {"shard_ms": 2.5, "failure_rate": 0.25}
    assert other.traces == usual.traces and fleet_label(other) == fleet_label(usual)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("round,shard-ms\n1,10\n2,fast\n", "row 3, column 'shard-ms': 'fast' is not a number"),
        ("round,shard-ms\n1,10 s\n", "row 2, column 'shard-ms': '10 s' is not a number"),
        ("round,shard-ms\n1,nan\n", "row 2, column 'shard-ms'"),
        ("round,shard-ms\n1,-4\n", "row 2, column 'shard-ms': shard-ms = -4.0 is too small"),
        ("round,failure-rate\n1,1\n", "row 2, column 'failure-rate'"),
        ("round;shard-ms\n1;1,200\n", "row 2, column 'shard-ms': '1,200' may have decimals"),
        ("round,shard-ms\n1,5\n2,2,5\n3,4\n", "row 3 has 3 cells"),
        ("round,shard-ms,jitter-ms\n1,5,1\n2,5,1\n3,4", "row 4 has 2 cells"),
        ("round,shard-ms\n5,1\n2,1\n", "row 3, column 'round': 2 is not after 5"),
        ("round,shard-ms\n#N/A,1\n2,1\n", "row 2, column 'round': '#N/A' is not a number"),
        ("round,shard-ms\n1.5,1\n", "row 2, column 'round'"),
        ("round,shard-ms\n1,1\n,2\n", "row 3, column 'round'"),
        ("seconds,shard-ms\n1767225600,1\n", "row 2, column 'seconds': 1767225600 is too late"),
        ("1,10\n2,20\n", "row 1, column 1: '1' is neither round nor seconds"),
        ("round,shards-ms\n1,1\n", "row 1, column 2: 'shards-ms' is not a timing; did you mean"),
        ("round,shard-ms,shard_ms\n1,1,2\n", "row 1, column 3: 'shard_ms' is there twice"),
        ("round,shard-ms,jitter-ms\n1,1,\n", "column 'jitter-ms' is empty"),
        ("round,mbit\n1,5\n", "column 'mbit' is no timing of a worker"),
        ("round,shard-ms\n", "it has no timings"),
        ("", "it has no timings"),
        (b"round,shard-ms\n1,1\n2,\0\0\0\n", "row 3 is damaged"),
    ],
)
def test_a_bad_trace_is_refused_with_its_place(traced, content, words):
    with pytest.raises(InputError, match=re.escape(f"t.csv: {words}")):
        traced(content)


def test_a_trace_must_fit_its_device_and_the_events(traced, write):
    with pytest.raises(InputError, match="'shard-ms' is no timing of a gateway"):
        traced(PLAIN, on_gateway=True)
    with pytest.raises(InputError, match="event 1: the trace of g1/w-1 sets shard-ms too"):
        traced(PLAIN, more=event_text(2, "*/*", "change", shard_ms=1))
    with pytest.raises(InputError, match="correct the path in `trace`"):
        load_fleet(write(fleet_text(1, 1, "", 'trace = "none.csv"')))
    with pytest.raises(InputError, match="beyond an hour"):
        check_delay_scale(traced("round,shard-ms\n9,100000\n"), 100)


def test_a_trace_tells_runs_apart_and_stays_out_of_kits(traced):
    fleet = traced(PLAIN)
    assert fleet_label(fleet) != fleet_label(traced(PLAIN.replace("40", "41")))
    assert "trace" not in dump_fleet(fleet, "")


@pytest.mark.parametrize("command", ["plan", "simulate", "provision"])
def test_a_command_that_cannot_follow_them_says_so(cli, traced, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    fleet = traced(PLAIN, more=event_text(2, "g1/w-1", "kill"))
    status, _, said = cli(command, fleet.source)
    assert not status and "leave out the events and traces" in said
