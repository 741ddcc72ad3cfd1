"""Other bits than 32 on the virtual clock."""

from dataclasses import replace

import pytest

from device_agents.protocol.messages import Work
from hgc_fl.server.bits import ModelLayout


@pytest.mark.parametrize("scheme", ["auto", "uncoded"])
def test_an_earlier_agent_that_appears_within_a_round_takes_the_run_to_32_bits(virtual, scheme):
    fleet = virtual([2, 2], 4, f'scheme = "{scheme}"\nbits = 8')
    fleet.server.assemble(120.0, 120.0)

    def bits_of_round(number):
        fleet.server.begin_round(number)
        found = fleet.server.sum(Work(0, 0, number, 600), 60.0, layout=ModelLayout((600,)))
        assert found.vector[:5].tolist() == pytest.approx([number] * 4 + [0], rel=0.02)
        return fleet.server.tally.bits

    def install_earlier():
        fleet.kill("g1/w-1", closes=True)
        fleet.boot("g1/w-1")
        status = (agent := fleet.agents["g1/w-1"])._status
        agent._status = lambda drain: replace(status(drain), revision=1)

    assert bits_of_round(1) == {8}
    fleet.slow.update(dict.fromkeys(fleet.boards, 30))
    fleet.at(0.05, install_earlier)
    assert bits_of_round(2) == bits_of_round(3) == {32}
    (note,) = (notice.text for notice in fleet.notices("note") if "bits" in notice.text)
    assert note.startswith("bits = 8 needs newer agents on g1/w-1")
    assert not fleet.notices("fault")
