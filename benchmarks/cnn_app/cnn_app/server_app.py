"""FedAvg over a tenth of the partitions. It prints each round's end, and the last accuracy."""

import time

import torch
from flwr.app import ArrayRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from cnn_app.task import new_model

ROUNDS, PARTITIONS = 20, 100

app = ServerApp()


@app.main()
def main(grid, context):
    torch.manual_seed(0)
    strategy = FedAvg(fraction_train=0.1, fraction_evaluate=0.05, min_available_nodes=PARTITIONS)
    result = strategy.start(
        grid,
        ArrayRecord(new_model().state_dict()),
        ROUNDS,
        evaluate_fn=lambda *_: print(f"round ended at {time.monotonic()}", flush=True),
    )
    print(f"last accuracy {result.evaluate_metrics_clientapp[ROUNDS]['accuracy']}", flush=True)
