"""What a link's queue keeps of work that outlives its round."""

from device_agents.mqtt.meter import Meter
from device_agents.mqtt.outbox import Outbox
from device_agents.mqtt.transfer import Transfer
from device_agents.protocol.chunks import Assembler, unseal
from device_agents.protocol.messages import Note, Reply, Work


def sent(messages, withdrawn=None):
    """Queue messages for one peer, withdraw a work, and return those that then leave."""
    left = []

    def publish(_, payload, __):
        (parts := Assembler(chunk := unseal(payload, 1 << 20))).add(chunk)
        left.append(parts.message)

    outbox = Outbox(publish, Meter(False), False)
    for number, message in enumerate(messages, 1):
        outbox.add(Transfer("a", message, number))
    if withdrawn is not None:
        outbox.withdraw(withdrawn, "a")
    outbox.pump(0.0)
    return left


def works(*lasting):
    return [Work(number, 1, 1, 0, lasting=own) for number, own in enumerate(lasting, 1)]


def test_new_work_outdates_only_work_that_is_not_lasting():
    assert [work.id for work in sent(works(True, False, True, False))] == [1, 3, 4]


def test_lasting_work_is_withdrawn_only_by_its_id():
    assert [work.id for work in sent(works(True, True, False), withdrawn=0)] == [1, 2]
    assert [work.id for work in sent(works(True, True, False), withdrawn=1)] == [2, 3]


def test_an_instalment_outdates_only_a_copy_of_itself():
    notes = [(Note(shard, 1, 0, 0, 0, 0, ""),) for shard in (0, 1, 0)]
    replies = [Reply(1, 0, 0, own, lasting=True, instalment=True) for own in notes]
    assert [reply.notes[0].shard for reply in sent(replies)] == [1, 0]
