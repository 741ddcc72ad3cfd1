"""The fleets that labs have: `auto` through stalls and deaths, beside a healthy `uncoded` round."""

from benchmarks import stock_server
from benchmarks.bench import Row
from hgc_fl.fleet import load_fleet
from hgc_fl.planning.planners.schemes import make_plan
from hgc_fl.planning.planners.switching import without_devices
from tests.harness.runs import event_text

_LINK = "transfer-ms = 10, failure-rate = 0.02"
_BOARDS = {"jetson": (40, 10), "pi": (125, 10), "pi3": (500, 50)}
"""Each kind of board's `shard-ms` and `jitter-ms`."""
_FLEETS = {
    "rack": (48, [{"pi": 4}] * 3),
    "shelf": (32, [{"pi": 8}]),
    "two sites": (32, [{"pi": 4}] * 2),
    "uneven sites": (48, [{"pi": 2}, {"pi": 7}, {"pi": 3}]),
    "mixed": (32, [{"jetson": 1, "pi": 2, "pi3": 2}] * 2),
}
"""Each fleet's number of shards, and the boards of each of its sites."""
_FAULT_AT = 5
_APP = """
import time

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from hgc_fl import CodedStrategy

client, server = ClientApp(), ServerApp()


@client.train()
def train(message, context):
    time.sleep(1.5)
    metrics = MetricRecord({"num-examples": 10})
    return Message(RecordDict({"a": message.content["arrays"], "m": metrics}), reply_to=message)


@server.main()
def main(grid, context):
    CodedStrategy(FedAvg(fraction_evaluate=0.0)).start(grid, ArrayRecord([np.ones(999)]), 8)
"""
_PROJECT = '[tool.flwr.app.components]\nserverapp = "app:server"\nclientapp = "app:client"\n'


def fleet_file(bench, name, *events):
    """Write the file of the fleet `name` with these `events`, and return its path."""
    shards, sites = _FLEETS[name]
    text = f"[training]\nshards = {shards}\nrounds = 14\nlearning-rate = 0.5\n"
    for number, boards in enumerate(sites, 1):
        text += f'[[gateway]]\nname = "g{number}"\n{_LINK.replace(", ", chr(10))}\nworker = [\n'
        for board, count in boards.items():
            timings = "shard-ms = {}, jitter-ms = {}".format(*_BOARDS[board])
            text += f'{{ name = "{board}", count = {count}, {timings}, {_LINK} }},\n'
        text += "]\n"
    return bench.write(f"{name}-{abs(hash(events))}", text + "".join(events))


def slowest_ms(run):
    """Return the longest round after the first."""
    return 1e3 * max(line["seconds"] for line in run.rounds[1:])


def run_with_stall(bench, name, worker):
    """Return a run in which `worker` is 8 times slower for one round."""
    stall = [
        event_text(_FAULT_AT + after, worker, "change", shard_ms=ms)
        for after, ms in enumerate((1000, 125))
    ]
    return bench.emulate(fleet_file(bench, name, *stall), "--rounds", 8)


def run_with_death(bench, name, device, *flags):
    """Return a run in which `device` is killed, and stays dead."""
    return bench.emulate(fleet_file(bench, name, event_text(_FAULT_AT, device, "kill")), *flags)


def healthy(name, run, uncoded_ms):
    """Yield the rows of a run without faults: its round, and how much it computed in vain."""
    computed, used = (sum(line[key] for line in run.rounds) for key in ("computed", "used"))
    yield Row(
        f"{name}: a healthy round", run.mean_ms(2), uncoded_ms, "ms", 1.05, whole=run.mean_ms()
    )
    yield Row(f"{name}: shards computed, beside those used", computed, used, "", 1.15)


def backups(bench):
    """Measure what backups cost in a healthy round, and what a stall or a death then costs."""
    for name in ("rack", "shelf", "two sites", "uneven sites"):
        path = fleet_file(bench, name)
        uncoded_ms = bench.emulate(path, "--scheme", "uncoded").mean_ms(2)
        yield from healthy(name, bench.emulate(path), uncoded_ms)
        worker = "g2/pi-1" if name == "uneven sites" else "g1/pi-1"
        run = run_with_stall(bench, name, worker)
        yield Row(f"{name}: a worker stalls", slowest_ms(run), uncoded_ms, "ms", 1.75)
        yield Row(f"{name}: the round after", run.mean_ms(6, 6), uncoded_ms, "ms", 1.1)
        fleet = load_fleet(path)
        deaths = [("worker", worker, 1.75), ("site", "g1", 2.0)]
        for kind, device, limit in deaths[: len(fleet.gateways)]:
            run = run_with_death(bench, name, device)
            left = without_devices(fleet.profile(), frozenset([device]))
            best_ms = make_plan(left, fleet.shards, fleet.policy()).mean_round_ms
            yield Row(f"{name}: a {kind} dies", slowest_ms(run), uncoded_ms, "ms", limit)
            measure = f"{name}: from the third round on, beside the survivors' best plan"
            yield Row(measure, run.mean_ms(_FAULT_AT + 2), best_ms, "ms", 1.1)


def app(bench):
    """Measure healthy rounds of a Flower app that has one partition for each board."""
    (folder := bench.scratch / "app").mkdir()
    (folder / "app.py").write_text(_APP)
    (folder / "pyproject.toml").write_text(_PROJECT)
    sites = (f'[[gateway]]\nname = "g{n}"\nworker = {{ name = "pi", count = 4 }}\n' for n in (1, 2))
    arguments = bench.write("boards", "".join(sites)), "--app", folder
    uncoded_ms = bench.emulate(*arguments, "--scheme", "uncoded").mean_ms(2)
    yield from healthy(
        "An app with a partition on each board", bench.emulate(*arguments), uncoded_ms
    )


def mixed(bench):
    """Measure how soon a run finds a good plan for heterogeneous boards of unknown timings."""
    path = fleet_file(bench, "mixed")
    cold, told = (bench.emulate(path, "--rounds", 8, *flags) for flags in (["--cold-start"], []))
    measure = "mixed: rounds 4 to 8 from a cold start, beside a run told the truth"
    yield Row(measure, cold.mean_ms(4), told.mean_ms(4), "ms", 1.15, whole=cold.mean_ms())


def stock_rack(bench):
    """Compare rounds with stock Flower's, which waits for every client through every stall."""
    stalls = [
        event_text(number + after, f"g{number % 3 + 1}/pi-1", "change", shard_ms=ms)
        for number in range(4, 30, 5)
        for after, ms in enumerate((1000, 125))
    ]
    for label, events in (
        ("healthy", ()),
        ("one board 8 times slower in every fifth round", stalls),
    ):
        path = fleet_file(bench, "rack", *events)
        theirs_s = stock_server.rounds_s(load_fleet(path, {"rounds": 30}))[1:]
        ours = bench.emulate(path, "--rounds", 30)
        measure = f"rack, {label}: mean round, beside stock FedAvg"
        theirs_ms = 1e3 * sum(theirs_s) / len(theirs_s)
        yield Row(measure, ours.mean_ms(2), theirs_ms, "ms", faster=True, whole=ours.mean_ms())
