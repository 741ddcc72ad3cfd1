"""What the agents of each release can do. These are released facts, and never change."""

from device_agents.protocol.capabilities import CURRENT, REVISION, Capability, release_of
from device_agents.protocol.messages import Status


def of(revision):
    return Status(1, revision=revision).capabilities


def test_each_revision_has_its_release_and_all_that_the_one_before_had():
    assert [release_of(of(n)) for n in range(4)] == ["0.1.0", "0.2.0", "0.3.0", "0.4.0"]
    added = (
        Capability.LASTING_WORK | Capability.CALL_IDS | Capability.SERIES | Capability.PUBLISHING
    )
    assert of(3) == of(2) | added and not of(2) & added
    assert of(0) == Capability.NONE
    assert of(1) == Capability.ATTACHMENTS | Capability.BACKUPS | Capability.BLOCKS
    assert of(1) | Capability.SCHEDULING | Capability.BITS | Capability.READINGS in of(2)


def test_a_newer_agent_can_do_all_that_we_can_and_a_senseless_one_nothing():
    assert (of(REVISION + 5), of(-1)) == (CURRENT, Capability.NONE)
    assert all(capability in CURRENT for capability in Capability)
