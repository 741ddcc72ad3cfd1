"""Trains with FedAvg, FedAvgM or FedBuff, and writes the time and the accuracies of each step."""

import json
import runpy
import time
from pathlib import Path

import numpy as np
from digits_client import digits, first_model, forward
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg, FedAvgM

from hgc_fl import CodedStrategy

app = ServerApp()
BUFFER_SIZE = 6


@app.main()
def main(grid, context):
    config, curve = context.run_config, []
    (x, y), model = digits(config["test-file"]), first_model(config["seed"])

    def evaluate(arrays):
        right = forward(arrays, x)[1].argmax(axis=1) == y
        curve.append([time.monotonic(), float(right.mean()), float(np.mean(right[y >= 8]))])
        return MetricRecord({"accuracy": curve[-1][1]})

    if config["fedbuff"]:
        steps = config["rounds"] * len(grid.get_node_ids()) // BUFFER_SIZE
        for arrays in runpy.run_path(config["fedbuff"])["fedbuff"](grid, model, steps, BUFFER_SIZE):
            evaluate(arrays)
    else:
        strategy = FedAvg(fraction_evaluate=0.0)
        if config["momentum"]:
            strategy = FedAvgM(fraction_evaluate=0.0, server_momentum=config["momentum"])
        CodedStrategy(strategy).start(
            grid,
            ArrayRecord(model),
            config["rounds"],
            config["timeout"],
            evaluate_fn=lambda number, a: evaluate(a.to_numpy_ndarrays()) if number else None,
        )
    Path(config["curve-file"]).write_text(json.dumps(curve))
