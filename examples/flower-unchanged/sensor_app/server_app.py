"""Queries the stations, and then trains with FedMedian, which ignores a broken station."""

from logging import INFO

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.common import log
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedMedian

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    queries = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
    for reply in grid.send_and_receive(queries):
        log(INFO, "%(station)s has %(rows)d readings", dict(reply.content["about"]))

    rounds = int(context.run_config["num-server-rounds"])
    result = FedMedian(fraction_evaluate=0.0).start(grid, ArrayRecord([np.zeros(2)]), rounds)
    log(INFO, "gain %.2f, offset %.2f", *result.arrays["0"].numpy())
