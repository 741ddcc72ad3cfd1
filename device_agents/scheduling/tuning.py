"""The constants of in-round scheduling and of failure detection, each with its reason.

A child can fail to answer in three degrees:

    late      its work has taken longer than its forecast plus a margin
    suspect   it has not answered a ping within the ping timeout
    gone      its connection has closed, or it has been silent for several ping timeouts

The work of a late or suspect child goes to backup workers. Only a child that is gone changes the
membership, the plan and the log.

After changing a value, compare `python -m benchmarks virtual` before and after.
"""

from __future__ import annotations

import math

# Failure detection

SILENCE_S = 5.0
"""A child that is silent for this long is gone. TCP's first retransmissions take less, and so
does roaming between access points."""

MAX_SILENCE_FACTOR = 3
"""However slow its link is, a child is gone after this many times `SILENCE_S`."""

PING_TIMEOUTS_UNTIL_GONE = 5
"""On a slow link, the silence that makes a child gone grows to this many ping timeouts."""

MIN_PING_TIMEOUT_SHARE = 0.05
"""The shortest ping timeout, as a share of the silence. One lost packet costs about as much."""

ROUND_TRIP_WINDOW = 30
"""The longest of this many round trips is a link's tail latency. A sleeping radio shows in it."""

CONGESTED_SHARE = 0.7
"""A child whose answers lag by this share of the silence that would make it gone gets no new work,
which would only queue behind the old."""

REPLY_STALLED_S = 0.5
"""A long reply of which nothing has arrived for a round trip and this long is not expected to
arrive by itself."""

# Speed estimates

SPEED_WINDOW = 12
"""A child's speed is the median of this many replies, so it follows a change within six rounds."""

HIGH_QUANTILE = 0.8
"""The quantile of a child's times that shows how much they vary. A rare stall does not move it."""

SPEED_CHANGE = 1.4
"""A time that differs from its forecast by this factor shows a change of speed, and not noise.

Every detector of such a change uses it: on a worker, at a parent, and in the server's estimators.
"""

MIN_URGENT_SAMPLE_MS = 20.0
"""Shorter work says more of the operating system than of the worker, and waits for a heartbeat."""

# When work is late

MIN_MARGIN_S = 0.06
"""The smallest margin. Below it, lateness is the noise of operating systems and sockets."""

MARGIN_SHARE = 0.1
"""The margin of steady work, as a share of its forecast."""

MARGIN_SPREADS = 1.5
"""The margin of unsteady work, in distances from its median to its high quantile."""

MARGIN_SIGMAS = 2.5
"""The margin of a partition whose cost is uncertain. Fewer than 1 estimate in 100 is too low by
this many standard deviations."""

PEER_MARGIN_SHARE, FEW_PEERS_MARGIN_SHARE = 0.2, 2.0
"""The margin of a child that is judged by its peers, as a share of their time: once half of them
have replied, and before that, when only the fastest have."""

GATEWAY_SLACK = 1.5
"""The server's margins are this much wider, so that a site can first use its own backup workers."""

RESCHEDULE_INTERVAL_S = 0.001
"""The least time between two passes of the scheduler, for each child. A pass visits all children,
so in a large site many replies must share one."""

SCHEDULING_SHARE = 0.05
"""A slow pass is followed by a rest, of up to `MIN_MARGIN_S`, so that passes take about this share
of a parent's time. The server's visit every worker, and would else delay a short round."""

# The budget for backup tasks, in shares of a round's work

BUDGET_CAPACITY = 0.3
"""How much work may be lost on needless backup tasks before margins grow."""

BUDGET_REFILL = 0.02
"""Added in each round. In the long run, no more than this is lost."""

MAX_STAKE = 0.5
"""The most that one backup can cost, so that one lost race in a small site is soon repaid."""

MAX_BACKOFF_DOUBLINGS = 3
"""An overdrawn budget gives a child at most 8 times as long, so a real stall is still backed up."""

# When a quorum goes on without a worker

LATE_FACTOR = 2.0
"""A worker is waited for if it needs at most this many times as long as the quick ones. A backup
task needs about that, and so do the larger partitions of equal boards."""

FIRST_CALL_S = 1.0
"""A worker that has never been timed gets this much longer, as first calls load code and data."""

# Placement

LOCALITY_TOLERANCE = 1.02
"""A shard stays on the worker that has its data loaded, unless that takes this factor longer."""

STEAL_ROUND_TRIPS = 1.5
"""A stolen shard starts this many round trips later: one to ask its worker for it, and half of one
to pass it on."""

# Probes, in rounds that follow the plan's own assignments

PROBE_INTERVAL_ROUNDS = 3
"""An idle child is probed this often, and at most once a heartbeat, until its timings are known."""

EAGER_PROBES = 50
"""After this many probes a link's timings are known well enough."""

PROBE_BACKOFF = 4
"""From then on, probes are this many times rarer."""

PROBE_UNIT_BYTES = 1 << 18
"""A large probe costs more and tells more, so it counts once more for each of these."""

PROBE_SHARDS = 2
"""A probe computes its shard twice, which separates the time of a shard from the jitter."""


def margin_s(typical_s: float, high_s: float) -> float:
    """Return how long after its typical time work counts as late.

    `typical_s` is the median of the work's times, and `high_s` their `HIGH_QUANTILE` quantile.
    """
    return max(MIN_MARGIN_S, MARGIN_SHARE * typical_s, MARGIN_SPREADS * (high_s - typical_s))


def overrun(sigma: float) -> float:
    """Return the share of its expected time by which a shard may run over and not be late.

    `sigma` is the uncertainty of that time, as the standard deviation of its logarithm.
    """
    return math.expm1(MARGIN_SIGMAS * sigma)
