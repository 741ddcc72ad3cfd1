"""The ClientApp that a gateway's SuperNode runs under `flwr run`.

It hands a batch of wire messages to the gateway process through the site's broker, and returns what
the gateway says. The SuperNode's node config names the gateway's kit: `kit="/path/to/kit"`.
"""

import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast, get_args

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from device_agents.compute.app_project import to_text
from device_agents.kit.settings import GatewaySettings
from device_agents.kit.storage import read_kit
from device_agents.protocol import messages as wire
from hgc_fl.errors import InputError, RunError
from hgc_fl.flower.relay import EXCHANGE_S, batch_record, read_batch
from hgc_fl.server.uplink import Uplink

__all__ = ["app"]

app = ClientApp()


@app.query()
def relay(message: Message, context: Context) -> Message:
    """Forward the server's batch of wire messages to the gateway, and reply with its answers.

    The reply also holds the gateway's name, the fleet file and the run config, since a ServerApp
    under `flwr run` has no kit to read them from.
    """
    if "kit" not in context.node_config:
        raise InputError("""start the SuperNode with --node-config 'kit="/path/to/gateway"'""")
    kit = Path(str(context.node_config["kit"]))
    settings = read_kit(kit)
    if not isinstance(settings, GatewaySettings) or not (kit / "fleet.toml").exists():
        raise InputError(f"{kit} is not a gateway's kit from `hgc-fl provision --supernodes`")
    batch = _sendable(read_batch(message.content))
    with Uplink(settings.uplink, [settings.name]) as uplink:
        if not uplink.connected.wait(EXCHANGE_S):
            raise RunError(
                f"the broker of {settings.name} does not answer: {uplink.problem}; "
                "check that this gateway's agent is running"
            )
        answers = _exchange(uplink, settings.name, batch)
    introduction = {
        "gateway": settings.name,
        "fleet": (kit / "fleet.toml").read_text(encoding="utf-8"),
        "run-config": to_text(dict(context.run_config)),
    }
    return Message(batch_record(answers, **introduction), reply_to=message)


def _sendable(incoming: Iterable[wire.Incoming]) -> list[wire.Message]:
    """Return the messages that can be sent on, without a link's own reports such as `Garbled`."""
    return [cast(wire.Message, m) for m in incoming if isinstance(m, get_args(wire.Message))]


def _exchange(uplink: Uplink, gateway: str, batch: Sequence[wire.Message]) -> list[wire.Message]:
    """Send `batch` to the gateway, and return every message that it sends back.

    Listening ends when the gateway has sent a heartbeat, owes no reply, and has loaded the batch's
    plans on all its workers; or else after `EXCHANGE_S`.
    """
    for message in batch:
        uplink.send(gateway, message)
    plans = {message.plan for message in batch if isinstance(message, wire.Assign)}
    unanswered = _parts_asked_for(batch)
    answers: list[wire.Message] = []
    status, working = None, 0
    deadline = time.monotonic() + EXCHANGE_S
    while (left_s := deadline - time.monotonic()) > 0:
        for _, answer in uplink.receive(left_s):
            if isinstance(answer, wire.Status):
                status, working = answer, answer.working
                unanswered = {(id_, part) for id_, part in unanswered if part not in answer.failed}
            elif isinstance(answer, wire.Reply):
                unanswered.discard((answer.id, answer.part))
                working = 0
            answers += _sendable([answer])
        ready = [status.ready, *(worker.ready for worker in status.workers)] if status else [()]
        if status and not unanswered and not working and all(map(plans.issubset, ready)):
            break
    return answers


def _parts_asked_for(batch: Sequence[wire.Message]) -> set[tuple[int, int]]:
    """Return the (work id, part) of each reply that `batch` asks for and does not cancel.

    The part says which piece of the work is meant: the gateway's own (`wire.OWN`), or a backup
    task.
    """
    parts = set()
    for message in batch:
        if isinstance(message, wire.Work) and not message.standby:
            parts.add((message.id, wire.OWN))
        elif isinstance(message, wire.BackupTask):
            parts.add((message.id, message.part))
        elif isinstance(message, wire.Cancel):
            parts -= {(message.id, part) for part in message.parts}
    return parts
