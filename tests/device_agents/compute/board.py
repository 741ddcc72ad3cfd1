"""One worker's computation of an app, without a fleet around it."""

from contextlib import contextmanager

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict

from device_agents.compute.app_messages import Answer, Terms
from device_agents.compute.client_app import ClientAppComputation
from device_agents.compute.partition.records import claim_identity, rebuild
from device_agents.protocol.messages import APP, Job
from hgc_fl.flower.exchange.outgoing import as_work, to_outgoing

SOURCE = """
import ctypes, multiprocessing, os, random, signal, subprocess, sys, time
import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp

client, cache, calls = ClientApp(), None, 0
noise = np.random.default_rng()

@client.query()
@client.evaluate()
def run(message, context):
    names = {"context": context, "message": message}
    exec(message.content["config"]["code"], globals(), names)
    record = ConfigRecord({"found": names.get("found", 0), "pid": os.getpid()})
    return Message(RecordDict({"r": record}), reply_to=message)
"""


class Board:
    """A worker whose app runs the Python code that each message carries."""

    def __init__(self, folder, head="", settings=""):
        claim_identity()
        components = '[tool.flwr.app.components]\nserverapp = "a:server"\nclientapp = "a:client"'
        (folder / "pyproject.toml").write_text(f"{components}\n[tool.hgc-fl]\n{settings}")
        (folder / "a.py").write_text(head + SOURCE)
        self.computation = ClientAppComputation(folder, Job(APP, 0, 64), "g/w")

    def answer(self, code, partition=0, seeded=False, kind="query", model=(), moves=True):
        content = {"config": ConfigRecord({"code": code}), "arrays": ArrayRecord([*model])}
        message = Message(RecordDict(content), partition + 2, kind)
        terms = Terms(None, (), None, "", seeded, {}, moves=moves)
        self.computation.load(as_work(to_outgoing([message], 60), {}, terms))
        return Answer.from_bytes(self.computation.contribute(partition, np.zeros(0)).attachment)

    def ask(self, code="", partition=0, key="found", **more):
        return found_in(self.answer(code, partition, **more), key)


def found_in(answer, key="found"):
    assert answer.outcome == "reply", answer.trace or answer.reason
    return rebuild(answer.records, answer.blobs)["r"][key]


@contextmanager
def opened(folder, head="", settings=""):
    board = Board(folder, head, settings)
    try:
        yield board
    finally:
        board.computation.close()
