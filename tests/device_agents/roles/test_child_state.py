"""The failure detector, one rule to a test. A ping leaves at time 10, and silence is 5 s."""

from device_agents.protocol.messages import Status
from device_agents.roles.child_state import ChildState, Holding


def pinged(**keys):
    return ChildState(Status(1, ping_at=9), since=0, heard_at=10, pinged_at=10, **keys)


def verdict(child, now, peers_s=0.0, last_ping=10):
    if not child.check_liveness(peers_s, 5.0, last_ping, now):
        return "gone"
    return "suspect" if child.suspect else "congested" if child.congested else "fine"


def test_a_silent_child_is_first_suspect_and_much_later_gone():
    assert [verdict(pinged(), t) for t in (10.2, 10.3, 15, 15.1)] == [
        *("fine", "suspect", "suspect", "gone")
    ]


def test_any_message_clears_the_suspicion():
    child = pinged()
    assert verdict(child, 12) == "suspect"
    child.take_progress(1.0, 12)
    assert verdict(child, 13) == "fine"


def test_a_link_with_a_long_tail_gets_longer():
    child = pinged()
    child.round_trips_s.append(1.0)
    assert [verdict(child, t) for t in (11.9, 12.1, 19.9, 20.1)] == [
        *("fine", "suspect", "suspect", "gone")
    ]


def test_a_child_gets_longer_while_its_peers_are_slow_too():
    assert verdict(pinged(), 11.9, peers_s=1) == "fine"


def test_a_ping_may_wait_behind_a_long_transfer():
    assert verdict(pinged(trip_s=1.0), 11.9) == "fine"


def test_however_slow_everyone_is_a_silent_child_is_gone_in_the_end():
    assert verdict(pinged(), 25.1, peers_s=1000) == "gone"


def test_a_child_that_answers_only_old_pings_is_congested():
    child = pinged()
    child.hear(13)
    assert verdict(child, 13, last_ping=13) == "congested"


def test_silence_while_the_parent_was_not_listening_does_not_count():
    child = pinged()
    child.excuse_silence(60, 70)
    assert verdict(child, 71, last_ping=70) == "fine"


def test_a_heartbeat_proves_a_message_lost_only_if_it_answers_a_later_ping():
    child = pinged(posted_at=10.5, holdings={7: Holding(lasting=False)})
    child.take_status(Status(1, ping_at=10), 11)
    child.take_status(Status(1, ping_at=11, busy=True), 11.1)
    assert list(child.holdings) == [7]
    child.take_status(Status(1, ping_at=12), 12.1)
    assert not child.holdings


def test_a_reply_that_has_stopped_arriving_promises_nothing():
    child = pinged()
    child.take_progress(3.0, 10)
    holding = Holding(lasting=False)
    assert (child.expected_at(holding, 10.4), child.expected_at(holding, 10.6)) == (13, 0)
