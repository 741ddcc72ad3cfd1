"""Fits a line to the stations' readings with FedBuff."""

from logging import INFO

import numpy as np
from flwr.app import Context
from flwr.common import log
from flwr.serverapp import Grid, ServerApp

from fedbuff_app.buffering import fedbuff

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    steps, buffer_size = (int(context.run_config[key]) for key in ("steps", "buffer-size"))
    *_, (line,) = fedbuff(grid, [np.zeros(2)], steps, buffer_size)
    log(INFO, "gain %.2f, offset %.2f", *line)
