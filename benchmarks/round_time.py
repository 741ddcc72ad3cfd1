"""Live rounds under the paper's delays, beside the runtime model and beside stock Flower."""

import numpy as np

from benchmarks import stock_server
from benchmarks.bench import BROKERS, Row, modelled_ms

_TARGET = 0.92


def model(bench):
    profile = bench.paper_fleet().profile()
    for broker in BROKERS:
        for scheme in ("auto", "jncss"):
            run = bench.paper_run(scheme, broker)
            expected = {p["number"]: modelled_ms(p["plan"], profile) for p in run.plans}
            beside = np.mean([expected[line["plan"]] for line in run.rounds])
            measure = f"Mean round, `{scheme}`, {broker}, beside the model's"
            yield Row(measure, run.mean_ms(), beside, "ms", 1.1)


def stock(bench):
    theirs = sum(stock_server.rounds_s(bench.paper_fleet(), _TARGET))
    for broker in BROKERS:
        rounds = bench.paper_run("auto", broker).rounds
        reached = next(line["round"] for line in rounds if (line["accuracy"] or 0) >= _TARGET)
        ours = sum(line["seconds"] for line in rounds[:reached])
        measure = f"Time to 92% (round {reached}), {broker}, beside stock FedAvg"
        yield Row(measure, ours, theirs, "s", 4, faster=True)
