"""The tuning constants of the runtime model, the planners and the estimators, with their reasons.

A *gain* is a fraction of the mean round: 0.03 means 3% faster. A *sigma* is the standard deviation
of a logarithm: 0.1 means about 10%. What the devices share with the server is in
`device_agents/scheduling/tuning.py`: when a child is late, and the one factor by which a time must
change for every estimator to take it for a new speed.
"""

# ---- The runtime model: how many rounds are sampled ----------------------------------------------

REPORT_DELAYS = 2_000_000
REPORT_ROUNDS = (500, 40_000)
"""A time that is shown to the user rests on this many worker delays, so that large fleets stay
quick, but on a number of rounds within these bounds."""

SEARCH_DELAYS = 40_000
SEARCH_ROUNDS = (300, 1000)
"""The same for `auto`'s search, which times thousands of candidates."""

SWITCH_ROUNDS = 2000
"""Rounds on which two plans are compared. Their noise is then well below `MIN_SWITCH_GAIN`."""

ROUGH_ROUNDS = 500
"""Rounds that are enough for a child's deadline, and for the cost of losing a device."""

LOSSES_CHECKED = 300
LOSSES_TIMED = 16
"""In a large fleet, only the losses of this many of the busiest devices are checked, and timed."""


# ---- The planners: choosing between plans --------------------------------------------------------

MIN_CODING_GAIN = 0.05
"""Coded plans are searched only if an ideal plan would gain this much, as the search is slow."""

MIN_MIXING_GAIN = 0.03
"""What a code must gain if it mixes replicas of a shard in one sum, since those must then agree."""

MIN_REPLICA_GAIN_MS = 0.5
"""Where a plan must gain a fraction of a round, it must gain this on top. Less is noise."""

BUSY_DEVICE_PENALTY = 1e-4
"""Added for each busy device, so that of two equally fast plans the one with fewer wins."""


# ---- The planners: placing shards and replicas ---------------------------------------------------

JITTER_WEIGHTS = (0.0, 1.0)
"""Loads are balanced once for each of these, with a node's time taken as its mean plus this many
standard deviations. A round waits for its slowest node, so sparing unsteady ones may pay."""

BUSY_WORKER_LIMITS = 8
"""Where a site's workers share a link, this many limits on its busy workers are tried."""

CACHED_SHARD_DISCOUNT = 0.9
"""A device that already has a shard counts as needing this much of its time, so replicas stay."""

MAX_EXTRA_REPLICA_BYTES = 50_000_000
"""For each worker. A Pi copies this over Wi-Fi in about the time that it takes to import torch."""

MAX_EXTRA_REPLICAS = 256
"""For each worker, so that the plan of a large fleet stays small."""


# ---- The planners: the search for a coded plan ---------------------------------------------------
# These bound its effort. They are counts and not times, so that the search is repeatable.

MIN_MOVE_GAIN = 2e-4
"""What moving shards between two nodes must gain. Less is the noise of the sampled delays."""

MAX_MOVES = 1500
"""Moves that are tried between gateways, and again between workers."""

MAX_GATEWAY_PAIRS = 150
"""Pairs of gateways in one pass. That is every pair of up to 12 gateways."""

WORKER_PASSES = 3
"""Passes over a site's pairs of workers, since one move may make another worth while."""

FIRST_STEP_DIVISOR = 3
"""Gateways first exchange their median share divided by this, and then ever fewer shards."""

FINALISTS = 2
FINALIST_SLACK = 1.1
"""So many starting points are refined, if they are within this factor of the best."""

SHARES_TIMED = 6
"""A site is timed for this many numbers of shards, and the rest are interpolated."""

CANDIDATES_KEPT = 6
"""Layouts that are kept for each share of a site, and tried in each series over the gateways."""

MAX_WORSE_TOLERANCES = 2
"""A site's tolerance is raised until this many in a row have been no faster than the best."""


# ---- Switching to a new plan ---------------------------------------------------------------------

MIN_SWITCH_GAIN = 0.06
MIN_SWITCH_GAIN_MS = 2.0
"""A smaller gain is within the noise of the estimates, and chasing it would only move shards."""

PAYBACK_ROUNDS = 300
"""Moving the shards must be repaid within this many rounds, as speeds do not hold for ever."""

DRIFT_FACTOR = 1.15
DRIFT_SHARE_OF_ROUND = 0.04
"""A device's time is worth a re-plan once it has moved by that factor, and by this part of a round.
Less could hardly give `MIN_SWITCH_GAIN`."""


# ---- The estimators: series of timing samples ----------------------------------------------------

HALF_LIFE_SAMPLES = 80
"""A sample counts half after this many newer ones. A mean of jitter needs about as many."""

SAMPLES_KEPT = 2 * HALF_LIFE_SAMPLES
"""For each device and kind of sample. An older one would count less than a quarter."""

FLOOR_QUANTILE = 0.05
"""This quantile of a series is its time without any delay. The minimum may be a fluke."""

UNMEASURED_QUANTILE = 0.75
"""An unmeasured device gets this quantile of its peers' timings, so that no plan leans on it."""

SAMPLES_TO_CHANGE = 2
"""One odd sample may be a stall, so it takes this many to show a new speed."""

ENOUGH_SAMPLES = 20
"""With fewer samples than this, a mean says less than the fleet file or the last run does. Every
one of them may have been delayed, too, so their floor may be too high."""

PLAUSIBLE_TRANSFER_FACTOR = 3
PLAUSIBLE_TRANSFER_SLACK_MS = 5
"""A few transfers that take up to this many times the known mean, plus this, may be bad luck."""

SAME_LEVEL_FACTOR = 1.1
"""Samples within this factor of each other are on one level."""

LEVEL_CHANGE_ODDS = 1e4
"""A level has changed only at these odds against chance, since every point of a series is tried."""

MIN_LEVEL_SAMPLES = 3
"""The fewest samples that make a level, or that give a median which one stall cannot move."""


# ---- The estimators: a worker's speed ------------------------------------------------------------

SPEED_SAMPLES = 40
"""A worker's speed, and a change of it, are read from this many of its latest computations."""

BASELINE_SAMPLES = 20
"""So many computations show what is usual: before a change of speed, or for a kind of work."""

BASELINE_QUANTILE = 0.9
"""A worker has slowed down if it is well above this quantile. The maximum may be a stall."""


# ---- The estimators: links -----------------------------------------------------------------------

HALF_LIFE_TRIES = 2 * HALF_LIFE_SAMPLES
"""`HALF_LIFE_SAMPLES` for the count of lost tries. A round has two: one down and one up."""

MAX_FAILURE_RATE = 0.999
"""Keeps the mean transfer of a link finite, even if every try was lost."""

RATE_SAMPLES = 7
"""A link's rate is a median of this many transfers, which outvotes a stall and follows a change."""

MAX_DIRECTION_RATIO = 8
"""A direction that carried this many times fewer bytes than the other says little of the rate."""

QUEUE_SHARE = 0.25
"""A delay below this part of a model's time on the link is queueing, and so is steady."""

ROUTER_QUEUE_MS = 50.0
"""So is a delay that is shorter than both a model's time and an ordinary router's queue."""


# ---- The estimators: the costs of an app's partitions --------------------------------------------

MIN_CALL_MS = 20.0
"""A shorter call tells more of the operating system than of its partition, and counts as this."""

MIN_SIGMA = 0.03
"""No forecast is trusted more than this, however well the latest ones did."""

CALL_SIGMA = 0.1
"""How much one call usually varies by itself. Boards are taken to differ by at least as much."""

EARLY_SIGMA = 0.3
"""The error of forecasts in the first rounds, until their real errors have been seen."""

UNKNOWN_SIGMA = 1.0
"""The error where nothing is known: an untimed partition, or a board after a change of speed."""

MIN_VALUES_FOR_SIGMA = 5
"""Fewer values than this say too little of their spread."""

CALLS_KEPT_PER_SHARD = 4
CALLS_KEPT_PER_BOARD = 8
"""The latest calls that are fitted: enough to outvote a stall, and few enough to fit each round."""

ERRORS_KEPT = 40
"""Forecast errors, and loading times, of which the median is taken. They span a few rounds."""

MIN_COMPUTE_SHARE = 0.1
"""At least this part of a call that loaded its data is computing, however long loading takes."""

MIN_RELATIVE_SIZE = 0.01
"""A partition counts as at least this part of a typical one, since every call has an overhead."""

EQUAL_COST_FACTOR = 1.25
"""If all shards' costs are within this factor, plans take them as equal, and can swap them."""

COST_STEPS_PER_DOUBLING = 8
"""Costs are rounded to steps of about 9%, so that noise makes no new plan."""

MAX_COST_DOUBLINGS = 7
"""No cost is more than 2 ** 7 times from the median, so that no partition seems to be free."""
