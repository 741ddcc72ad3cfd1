"""Each partition moves the model a step towards its own number. The step is in a data file."""

import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy

client, server = ClientApp(), ServerApp()


@client.train()
def train(message, context):
    import six  # No board has it, so this shows that the app's dependencies are installed.

    partition = context.node_config["partition-id"]
    print(f"training partition {partition} with six {six.__version__}")
    Path("data").mkdir(exist_ok=True)
    Path("data", f"{partition}.txt").write_text("written by the app")
    time.sleep(0.1)
    step = float(Path(__file__).with_name("step.txt").read_text())
    (model,) = message.content["arrays"].to_numpy_ndarrays()
    content = {
        "arrays": ArrayRecord([model + step * (partition - model)]),
        "metrics": MetricRecord({"num-examples": partition + 1}),
    }
    return Message(RecordDict(content), reply_to=message)


@server.main()
def main(grid, context):
    strategy = CodedStrategy(FedAvg(fraction_evaluate=0.0))
    strategy.start(grid, ArrayRecord([np.zeros(3)]), context.run_config["rounds"])
