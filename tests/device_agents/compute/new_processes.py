"""A reference that gives every message a new process, in which the app is imported anew.

Run it in an app's folder, with the messages as JSON on standard input. Like a SuperNode's process,
each has flwr before it has the app. It shares no code with hgc-fl.
"""

import json
import multiprocessing
import sys
from importlib import import_module

import flwr.clientapp  # noqa: F401
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, Metadata, RecordDict


def answer(code, partition, kind, model):
    np.random.seed()
    content = {"config": ConfigRecord({"code": code}), "arrays": ArrayRecord([np.array(model)])}
    metadata = Metadata(1, "id", 1, partition + 2, "", "", 4e9, 60.0, kind)
    context = Context(1, partition + 2, {"partition-id": partition}, RecordDict(), {})
    reply = import_module("a").client(Message(RecordDict(content), metadata=metadata), context)
    return reply.content["r"]["found"]


if __name__ == "__main__":
    sys.path[0] = "."
    if identity := getattr(sys.modules.get("flwr.supercore.task_identity"), "TaskIdentity", None):
        identity.task_id = identity.run_id = identity.node_id = 1
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        print(json.dumps(pool.starmap(answer, json.load(sys.stdin), chunksize=1)))
