"""The constants of the coordinator and its parts, each with its reason.

Those of backup execution and work stealing are in `device_agents/scheduling/tuning.py`, and those
of the planners in `hgc_fl/planning/tuning.py`. After changing a value, compare
`python -m benchmarks virtual` before and after.
"""

# The coordinator

TICK_S = 0.1
"""How often heartbeats are read into the membership. A tenth of a heartbeat adds little delay.
Planning waits one tick after a device comes or goes, so that a whole site makes one plan, and looks
for drift at most once a tick."""

ASSEMBLY_QUIET_S = 4.0
"""A run starts without the missing devices once nobody has arrived for this long."""

TRACE_INTERVAL_S = 1.0
"""How often a round brings its workers' timings along. The report needs no more."""

# Waiting

HANG_ROUNDS, MIN_HANG_S = 6, 10.0
"""A device that answers pings but not its work has hung after this many times the longest recent
round, and no sooner than this. It is then quarantined, so a mere straggler must stay far below."""

RECENT_SUMS = 20
"""The longest of this many sums says how long the next may take."""

ANNOUNCE_SHARE, MIN_ANNOUNCE_S = 1 / 3, 2.0
"""The run says whom it waits for after this share of the time to a hang, and not before this."""

# Membership

FIRST_QUARANTINE_S, MAX_QUARANTINE_DOUBLINGS = 30.0, 10
"""A device that fails gets no work for this long, and for twice as long each further time."""

FAILURES_TO_BLAME_SHARD = 3
"""When this many devices, in several sites, fail on one shard in one sum, the run ends: the fault
is the task's or the data's, and more tries would only quarantine the fleet."""

REPEAT_WARNING_S = 10.0
"""A device whose messages are garbled is warned of no more often than this."""

# Replanning

PLANNING_CPU_SHARE, DRIFT_CPU_SHARE = 0.1, 0.3
"""The share of a core that regular planning may take, and planning after a speed has drifted."""

PLANNING_SAMPLES = 2000
"""The rounds that are sampled to time a plan during a run. Their mean is good to about 1%."""

MIN_ROUNDS_LEFT = 10
"""A run of unknown length is taken to go on for as long again, and at least this many rounds."""

HYSTERESIS_ROUNDS, HYSTERESIS_FACTOR, HYSTERESIS_SWITCHES = 20, 1.5, 6
"""Each voluntary change of plan within this many rounds multiplies the gain that the next one
needs, up to this many changes. The first does not: it rests on few samples, and may be wrong."""

MEASURED_REPLICA_PRICE = 0.1
"""The share of a round that each coded replica must gain in a re-plan. It is far more than `plan`
asks, since measured jitter may come from a shared core or channel that replicas would crowd."""

APP_GAIN_FACTOR = 2
"""A partition that moves must load its data anew, so an app's plans must gain this much more."""

URGENT_ROLLOUT_S, ROLLOUT_S = 2.0, 120.0
"""How long a plan that could already decode waits for its last devices to fetch their shards:
while no round can finish without it, and while the old plan still works."""

# Scheduling a round of an app

UNMEASURED_CALL_MS = 1000.0
"""A typical call, until one has been timed. It only weighs computing against the links."""

UNMEASURED_WORKER_DISCOUNT = 0.95
"""A worker that has never run is preferred to a typical one, so that real work times it soon."""

FIRST_PROBE_ROUNDS, MAX_PROBE_ROUNDS = 8, 64
"""A worker that is too slow to get real work is probed after this many idle rounds, and then at
doubling intervals up to this. A probe is a whole local training, so it must be rare."""

# A quorum. When it goes on without a worker is in `device_agents/scheduling/tuning.py`.

MAX_GRADIENT_AGE = 2
"""A gradient is estimated from one that is at most this many rounds old, whatever `max-staleness`
says. With momentum 0.9 on skewed MNIST, 2 costs half a point of accuracy, 3 one, and 10 four."""

MIN_MOMENTUM = 0.2
"""A server's momentum is ignored below this. Offsets bear far more, and noise may look like it."""

SIDEWAYS_DAMPING = 0.4
"""The share of a late board's momentum that its estimate cancels in any direction. On MNIST, with 0
the slow boards' classes lose up to 7 points more, and with 1 learning is slower by a point."""

BATCH_TIMINGS = 3
"""A shard's time is the median of this many, so one slow call does not shrink its batch."""

MIN_BATCH_SHARE = 1 / 16
"""No batch shrinks further. The noise of its gradient is then four times the usual."""

ADVICE_TIMINGS = 3
"""A quorum is advised once every worker has been timed this often."""

ADVISED_QUORUMS, MIN_ADVISED_SAVING_S = (0.75, 0.5, 0.25, 0.1), 0.1
"""The largest of these that would halve a round, and shorten it by this much, is advised."""
