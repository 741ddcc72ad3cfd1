"""The same ServerApp runs under `flwr run`, `hgc-fl serve` and `hgc-fl emulate`."""

import numpy as np
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = CodedStrategy(FedAvg(fraction_evaluate=0.0))
    initial = ArrayRecord([np.zeros((64, 10))])
    result = strategy.start(grid, initial, context.run_config["num-server-rounds"])
    if path := context.run_config["save-as"]:
        np.savez(path, **{name: array.numpy() for name, array in result.arrays.items()})
