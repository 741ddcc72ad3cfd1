"""Today's rounds beside those of earlier releases, which are taken from git."""

import numpy as np

from benchmarks import lab, sampled
from benchmarks.bench import Row, released
from benchmarks.overhead import wide_fleet
from tests.harness.runs import ROOT, fleet_text

_ROUNDS, _WARM_UP, _TURNS = 120, 30, 2
_PROJECT = """\
[tool.flwr.app.components]
serverapp = "idle:server"
clientapp = "idle:client"
[tool.flwr.app.config]
wrapped = true
"""
_APP = f"""\
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from hgc_fl import CodedStrategy

client, server = ClientApp(), ServerApp()

@client.train()
def train(message, context):
    arrays = ArrayRecord([a + 1 for a in message.content["arrays"].to_numpy_ndarrays()])
    content = RecordDict(dict(arrays=arrays, metrics=MetricRecord({{"num-examples": 1}})))
    return Message(content, reply_to=message)

@server.main()
def main(grid, context):
    strategy = FedAvg(fraction_evaluate=0.0)
    model = [np.zeros((10, 784), np.float32), np.zeros(10, np.float32)]
    strategy = CodedStrategy(strategy) if context.run_config["wrapped"] else strategy
    result = strategy.start(grid, ArrayRecord(model), {_ROUNDS})
    assert np.allclose(result.arrays["1"].numpy(), {_ROUNDS})
"""


def _best_ms(bench, sides, warm_up):
    """Return each side's best median round. They take turns, so a change of load reaches all.

    A side is a folder of code, followed by the arguments of `emulate`.
    """

    def median_ms(code, *arguments):
        run = bench.with_code(code).emulate(*arguments)
        return 1e3 * np.median([line["seconds"] for line in run.rounds[warm_up:]])

    return np.min([[median_ms(*side) for side in sides] for _ in range(_TURNS)], axis=0)


def app_overhead(bench):
    """Compare rounds of an app that computes nothing, wrapped and unwrapped.

    They take turns, so a change of load reaches both. Each figure is the mean over the turns.
    """
    (app := bench.scratch / "idle-app").mkdir()
    (app / "pyproject.toml").write_text(_PROJECT)
    (app / "idle.py").write_text(_APP)
    arguments = bench.write("idle-app", fleet_text(4, 10)), "--app", app, "--run-config"
    runs = {"true": [], "false": []}
    for wrapped in ("true", "false", "false", "true") * _TURNS:
        runs[wrapped].append(bench.with_code(ROOT).emulate(*arguments, f"wrapped={wrapped}"))
    for what, first in (("from round 1", 1), ("steady round", _WARM_UP)):
        pair = (np.mean([run.mean_ms(first) for run in own]) for own in runs.values())
        measure = f"Flower app, no delays, 31 KB, 4 x 10: {what}, wrapped, beside unwrapped"
        yield Row(measure, *pair, "ms", 1)


def gradient_overhead(bench):
    """Compare rounds of gradient training with no delays with those of 0.1.0.

    `uncoded` does the same work in both, so it shows what the transport has gained or lost.
    """
    small = bench.write("idle", fleet_text(4, 10)), *bench.mnist, "--rounds", _ROUNDS
    fleets = (
        ("31 KB, 4 x 10", small, _WARM_UP),
        ("5 MB, 2 x 5", (wide_fleet(bench, 5, 5, 16),), 4),
        ("45 MB, 2 x 2", (wide_fleet(bench, 45, 2, 7),), 3),
    )
    for what, arguments, warm_up in fleets:
        for scheme in ("auto", "uncoded"):
            sides = [(code, *arguments, "--scheme", scheme) for code in (ROOT, released(bench))]
            measure = f"No delays, {what}, `{scheme}`, beside release 0.1.0"
            yield Row(measure, *_best_ms(bench, sides, warm_up), "ms", 1)


def beside_release(bench):
    """Compare backups and sampled rounds with release 0.3.0's, in about six minutes.

    The two take turns at each case, so a change of load reaches both. Each one's best turn counts.
    """

    def death_ms(side, device):
        return lab.slowest_ms(lab.run_with_death(side, "rack", device, "--rounds", 8))

    def sampled_ms(side, config):
        return sampled.rack_round_ms(side, "sampled", config | {"rounds": 12})

    cases = {
        "rack: a healthy round": lambda side: side.emulate(lab.fleet_file(side, "rack")).mean_ms(2),
        "rack: a worker stalls": lambda side: lab.slowest_ms(
            lab.run_with_stall(side, "rack", "g1/pi-1")
        ),
        "rack: a worker dies": lambda side: death_ms(side, "g1/pi-1"),
        "rack: a site dies": lambda side: death_ms(side, "g1"),
        "10 homogeneous: a round": lambda side: sampled_ms(side, sampled.HOMOGENEOUS),
        "30 unequal: a round": lambda side: sampled_ms(side, sampled.UNEQUAL),
    }
    codes = ROOT, released(bench, "0.3.0")
    for what, measure_ms in cases.items():
        turns = [[measure_ms(bench.with_code(code)) for code in codes] for _ in range(_TURNS)]
        yield Row(f"{what}, beside release 0.3.0", *np.min(turns, axis=0), "ms", 1.05)
