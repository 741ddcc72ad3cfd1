"""Who is turned away by the project's own broker, while training goes on."""

import shutil
import time
from contextlib import suppress
from dataclasses import replace

import pytest

from device_agents.kit.storage import read_kit
from device_agents.mqtt.connection import dial
from device_agents.protocol.chunks import split
from device_agents.protocol.messages import Reply
from device_agents.protocol.topics import Hop
from tests.harness.kits import provision
from tests.harness.runs import fleet_text

SITE = Hop.site("hgc", "g1")


def visit(endpoint, name, publishes=()):
    """Subscribe to everything, publish, and return the topics heard; or None if turned away."""
    heard, echo = [], SITE.echo(name)

    def subscribed(client, *_):
        for topic, payload in [*publishes, (echo, b"last")]:
            client.publish(topic, payload, qos=1)

    with suppress(OSError):
        client = dial(endpoint)
        client.on_subscribe = subscribed
        client.on_message = lambda _c, _d, message: heard.append(message.topic)
        client.subscribe("#", 1)
        deadline = time.monotonic() + 30
        while not client.loop(0.1):
            assert time.monotonic() < deadline, "neither let in nor turned away"
            if echo in heard and SITE.broadcast in heard:
                client.disconnect()
                return set(heard)
    return None


@pytest.mark.slow
def test_intruders_are_turned_away_while_training_goes_on(lab, run, tmp_path, mosquitto):
    lab.provision(fleet_text(1, 5))
    removed = read_kit(shutil.copytree(lab.kits / "g1" / "w-5", tmp_path / "removed")).site
    lab.file.write_text(lab.file.read_text().replace("count = 5", "count = 4"))
    provision(lab.file, lab.kits)
    provision(lab.file, tmp_path / "foreign")
    insider, foreign = (read_kit(k / "g1" / "w-4").site for k in (lab.kits, tmp_path / "foreign"))
    lab.start("g1", "g1/w-1", "g1/w-2", "g1/w-3")

    def complaints(device):
        return " ".join(notice["text"] for notice in run.notices("warning", device))

    with run.running("serve", lab.server, "--rounds", 1_000_000):
        run.until_round(5)
        assert visit(replace(insider, certificate=None, key=None), "w-4") is None
        assert visit(replace(insider, tls=False), "w-4") is None
        assert visit(replace(foreign, authority=insider.authority), "w-4") is None
        assert visit(removed, "w-5") is None
        log = lab.kits / "g1/gateway/output.log"  # The broker refuses first, and logs afterwards.
        run.until(lambda: log.read_text().count("verify failed") == 2, "both refusals in the log")

        assert visit(insider, "w-4") == {SITE.broadcast, SITE.echo("w-4")}
        # Nonsense draws a complaint wherever it arrives, as it does below on w-4's own topic.
        for topic in (SITE.from_child("w-1"), SITE.to_child("w-2"), SITE.broadcast):
            visit(insider, "w-4", [(topic, b"nonsense")])

        own = SITE.from_child("w-4")
        assert visit(insider, "w-4", [(own, bytes(1 << 20))]) is None
        huge = next(split(Reply(1, 0.0, 0.0, body=bytes(300 << 20)), 1))[0]
        for payload, words in ((b"nonsense", "not an hgc-fl message"), (huge, "over the limit")):
            run.until(
                lambda p=payload, w=words: (
                    visit(insider, "w-4", [(own, p)]) and w in complaints("g1/w-4")
                ),
                f"the complaint {words!r}",
            )
        run.until_round(run.done + 20)
        run.process.terminate()
        run.wait(130)
    assert not [
        complaints(f"g1/w-{number}") for number in (1, 2, 3) if complaints(f"g1/w-{number}")
    ]
    assert not run.notices("fault") + run.notices("left")
    lab.assert_exact(run)
