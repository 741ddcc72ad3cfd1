"""FedBuff: the server steps whenever a few updates have come (Nguyen et al., AISTATS 2022)."""

import math
import time
from collections.abc import Iterator

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.serverapp import Grid

Model = list[np.ndarray]


def fedbuff(grid: Grid, model: Model, steps: int, buffer_size: int) -> Iterator[Model]:
    """Yield the model after each of `steps` steps, each on the mean of `buffer_size` updates.

    A node is given the newest model as soon as it has replied. An update counts by its number of
    examples, and less the more steps it has missed.
    """
    step, buffer = 0, []
    out: dict[str, tuple[int, Model]] = {}

    def ask(node: int) -> None:
        content = RecordDict({"arrays": ArrayRecord(model)})
        (id_,) = grid.push_messages([Message(content, node, "train", group_id=str(step))])
        out[id_] = step, model

    for node in grid.get_node_ids():
        ask(node)
    while out:
        for reply in grid.pull_messages(list(out)):
            asked_at, sent = out.pop(reply.metadata.reply_to_message_id)
            if reply.has_error():  # The others go on without that node.
                continue
            trained = reply.content["arrays"].to_numpy_ndarrays()
            discount = 1 / math.sqrt(1 + step - asked_at)
            update = [discount * (new - old) for new, old in zip(trained, sent, strict=True)]
            buffer.append((reply.content["metrics"]["num-examples"], update))
            if len(buffer) == buffer_size:
                total = sum(examples for examples, _ in buffer)
                means = (sum(n / total * own[i] for n, own in buffer) for i in range(len(model)))
                model = [old + mean for old, mean in zip(model, means, strict=True)]
                step, buffer = step + 1, []
                yield model
                if step == steps:
                    return
            ask(reply.metadata.src_node_id)
        time.sleep(0.005)
    raise RuntimeError("every node has failed")
