"""Forecasts how long each partition takes on each board, telling a large one from a slow board.

A Flower app's partitions may differ in size many times over, and so may the boards in speed. A
*call* is one run of one partition on one board. Its time is read as the partition's cost times the
board's time for a typical one, and both are fitted at once to the logarithms of the latest calls:

- Partitions that one board has run show their relative costs, and a partition that has moved shows
  the boards' relative speeds. Where neither has happened, a difference is put down to the board,
  since the next round's schedule then moves work, and finds out.
- A partition's number of examples counts, if that explains the times better than equal costs do. It
  does not for an app that takes a fixed number of steps.
- One call that is far from its forecast may be a stall. Two in a row on one board are a new speed.
- A partition's first call on a board loads its data, which is timed apart.
- If most boards' very first calls are slow, as after a download, those calls are forgotten.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median, median_low

import numpy as np

from device_agents.protocol.names import device_name
from device_agents.scheduling.tuning import SPEED_CHANGE, overrun
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import Times
from hgc_fl.planning.model.profile import Profile

_SIGMA_PER_MEDIAN_DEVIATION = 1.48
"""A normal distribution's standard deviation, over its median absolute deviation."""


@dataclass(eq=False)
class _Call:
    """One timed run of one partition on one board."""

    board: str
    shard: int
    ms: float
    cold: bool
    """Whether this was the partition's first call on this board, which also loads its data."""
    regime: int
    """How often its board had changed its speed before. Each regime's speed is fitted apart."""
    outlier_error: float = 0.0
    """Its forecast error if it may have been a stall, and so says nothing of the board. Else 0."""


@dataclass(frozen=True)
class Forecasts:
    """Predicted times for one kind of work.

    A call takes its board's `shard_ms` times its shard's `load`, give or take its `sigma`.
    """

    shard_ms: Mapping[str, float] = field(default_factory=dict)
    """Each timed board's time for a typical shard."""
    typical_ms: float = 0.0
    """The time to assume for a board that has not been timed, or 0 if none has."""
    loads: Mapping[int, float] = field(default_factory=dict)
    """Each timed shard's cost, as a multiple of a typical shard's."""
    error: float = tuning.EARLY_SIGMA
    """How far recent forecasts were off, as the standard deviation of a logarithm."""
    spread: float = tuning.UNKNOWN_SIGMA
    """How much the shards' costs differ, in the same unit."""

    def load(self, shard: int) -> float:
        """Return a shard's time over a typical shard's, or the mean of that if it is untimed."""
        return self.loads.get(shard) or (math.exp(self.spread**2 / 2) if self.loads else 1.0)

    def sigma(self, shard: int) -> float:
        """Return the uncertainty of a shard's predicted time, as the standard deviation of its log.

        It is larger for a shard that has not been timed.
        """
        return self.error if shard in self.loads else math.hypot(self.error, self.spread)


class CostEstimator:
    """Learns the partitions' costs and the boards' speeds from the timed calls of one run.

    Each kind of work, such as training or evaluation, is fitted by itself.
    """

    def __init__(self) -> None:
        self.last_run_on: dict[int, str] = {}
        """The board that last ran each partition."""
        self.examples: dict[int, float] = {}
        """Each partition's number of examples, where it is known."""
        self._prior_times: dict[str, float] = {}
        self._kinds: dict[str, _CallLog] = defaultdict(_CallLog)
        self._cold_calls: dict[tuple[str, int], tuple[str, float] | None] = {}
        """The kind and time of each board's first call of each partition, until its second."""
        self._first_calls: dict[str, _Call] = {}
        self._second_calls: dict[str, _Call] = {}
        """Each board's very first call, and its second."""
        self._warms_up = False
        self._loading_ms: deque[float] = deque([0.0], maxlen=tuning.ERRORS_KEPT)

    @property
    def loading_ms(self) -> float:
        """The extra time that a board takes to load a partition's data when it first runs it."""
        return max(median_low(self._loading_ms), 0.0)

    def set_prior(self, profile: Profile) -> None:
        """Take the boards' relative speeds in `profile` as the starting point for estimating them.

        A profile in which some worker's `shard_ms` is 0 is ignored.
        """
        known = {device_name(g.name, w.name): w.shard_ms for g in profile for w in g.workers}
        if all(known.values()):
            typical_ms = median(known.values())
            self._prior_times = {board: ms / typical_ms for board, ms in known.items()}

    def has_run(self, board: str) -> bool:
        """Return whether `board` has finished computing any partition in this run."""
        return board in self._first_calls

    def relative_time(self, board: str) -> float:
        """Return a board's time for a shard over the median board's, as known before any timing.

        That is its value in the profile that `set_prior` was given, or else 1.
        """
        return self._prior_times.get(board, 1.0)

    def add(self, kind: str, board: str, shard: int, ms: float, finished: bool = True) -> None:
        """Record that `board` spent `ms` on `shard`, in a `kind` of work such as training.

        Work that was stopped before it `finished` gives only a lower bound. It counts only if it
        had already taken far longer than predicted.
        """
        calls, cold = self._kinds[kind], (board, shard) not in self._cold_calls
        call = _Call(board, shard, ms, cold, calls.regimes[board])
        first = self._cold_calls.get((board, shard))
        error = calls.error_of(call, self.loading_ms)
        is_too_slow = error is not None and error > 0 and calls.is_outlier(call, error)
        if board not in calls.of_board:  # An untimed board's forecast was only a guess.
            is_too_slow, error = error is not None and error > math.log(SPEED_CHANGE), None
        if not finished:
            if is_too_slow:
                calls.add(call, error)
            return
        if first and first[0] == kind:
            self._loading_ms.append(first[1] - ms)
            self._cold_calls[board, shard] = None
            if not self.loading_ms and error is not None and error < 0:
                error = None  # The forecast rested on the call that loaded the data.
        elif cold:
            self._cold_calls[board, shard] = kind, ms
        self.last_run_on[shard] = board
        very_first = self._first_calls.setdefault(board, call)
        if call is very_first and self._warms_up:
            return
        if call is not very_first and very_first in calls.of_board.get(board, ()):
            self._second_calls.setdefault(board, call)
        calls.add(call, error)

    def _warm_up_factor(self, board: str) -> float:
        """Return how many times longer a board's very first ClientApp call took than its second.

        What a larger first partition explains is not counted.
        """
        first, second = self._first_calls[board], self._second_calls[board]
        sizes = [self.examples.get(call.shard) or 0.0 for call in (first, second)]
        larger = max(sizes[0] / sizes[1], 1.0) if all(sizes) else 1.0
        return first.ms / max(second.ms, tuning.MIN_CALL_MS) / larger

    def _forget_warm_up_calls(self) -> None:
        """Drop the timing of every board's very first ClientApp call, if those prove to be slow.

        They do once half of the boards, and at least two, have made a second call, and the median
        board's was much quicker than its first.
        """
        if self._warms_up or len(self._second_calls) < max(len(self._first_calls) / 2, 2):
            return
        self._warms_up = median_low(map(self._warm_up_factor, self._second_calls)) > SPEED_CHANGE
        if not self._warms_up:
            return
        for kind, calls in self._kinds.items():
            fresh = self._kinds[kind] = _CallLog()
            for call in (call for own in calls.of_board.values() for call in own):
                if call is not self._first_calls.get(call.board):
                    fresh.add(_Call(call.board, call.shard, call.ms, call.cold, 0), None)

    def forecasts(self, kind: str) -> Forecasts:
        """Return the boards' speeds and the partitions' costs for one kind of work.

        `kind` names the work, such as training or evaluation. They are fitted again if timings have
        been added since the last fit.
        """
        self._forget_warm_up_calls()
        calls = self._kinds[kind]
        if calls.stale:
            calls.stale, calls.forecasts = False, _fit(calls, self)
        return calls.forecasts

    def slowest_work_forecasts(self) -> Forecasts:
        """Return the boards' speeds and the partitions' costs for the slowest kind of work.

        That is usually training, and not evaluation. The result is empty if nothing is timed.
        """
        found = map(self.forecasts, list(self._kinds))
        return max(found, key=lambda forecasts: forecasts.typical_ms, default=Forecasts())


class _CallLog:
    """The latest calls of one kind of work, by shard and by board, and the forecasts from them."""

    def __init__(self) -> None:
        self.of_shard: dict[int, deque[_Call]] = defaultdict(
            lambda: deque(maxlen=tuning.CALLS_KEPT_PER_SHARD)
        )
        self.of_board: dict[str, deque[_Call]] = defaultdict(
            lambda: deque(maxlen=tuning.CALLS_KEPT_PER_BOARD)
        )
        self.regimes: dict[str, int] = defaultdict(int)
        self.errors: deque[float] = deque(maxlen=tuning.ERRORS_KEPT)
        self.forecasts, self.stale = Forecasts(), False
        self._pending_outliers: dict[str, _Call] = {}
        """Each board's last call that said anything of its speed, if that was an outlier."""

    def error_of(self, call: _Call, loading_ms: float) -> float | None:
        """Return the log of a ClientApp call's time over its predicted time, or None without one.

        `loading_ms` is first taken off a call that had to load its partition's data.
        """
        known = self.forecasts
        if not (shard_ms := known.shard_ms.get(call.board, known.typical_ms)):
            return None
        forecast_ms = max(shard_ms * known.load(call.shard), tuning.MIN_CALL_MS)
        return _log_ms(call, loading_ms) - math.log(forecast_ms)

    def is_outlier(self, call: _Call, error: float) -> bool:
        """Return whether a ClientApp call was too far from its predicted time to be noise.

        `error` is the logarithm of its time over the predicted one, and counts either way.
        """
        noise_factor = 1 + overrun(self.forecasts.sigma(call.shard))
        return math.exp(abs(error)) > max(SPEED_CHANGE, noise_factor)

    def add(self, call: _Call, error: float | None) -> None:
        """Store a timed ClientApp call, and detect a change of its board's speed.

        `error` is the logarithm of its time over the predicted one, or None if there was no sound
        prediction. After two outliers in a row, both slow or both fast, the board's speed is fitted
        apart from its earlier calls.
        """
        if error is not None and call.shard in self.forecasts.loads:
            self.errors.append(error)
        if error is not None and self.is_outlier(call, error):
            before = self._pending_outliers.get(call.board)
            call.outlier_error, self._pending_outliers[call.board] = error, call
            if before and before.outlier_error * error > 0:
                self.regimes[call.board] += 1
                for new in (before, self._pending_outliers.pop(call.board)):
                    new.regime, new.outlier_error = self.regimes[call.board], 0.0
        elif self.forecasts.sigma(call.shard) <= tuning.EARLY_SIGMA:
            self._pending_outliers.pop(call.board, None)
        self.of_shard[call.shard].append(call)
        self.of_board[call.board].append(call)
        self.stale = True


def _log_ms(call: _Call, loading_ms: float) -> float:
    """Return the log of a ClientApp call's time, less `loading_ms` if it had to load its data."""
    ms = max(call.ms - loading_ms, tuning.MIN_COMPUTE_SHARE * call.ms) if call.cold else call.ms
    return math.log(max(ms, tuning.MIN_CALL_MS))


def _fit(kind: _CallLog, costs: CostEstimator) -> Forecasts:
    """Fit each shard's cost and each board's speed to the timed ClientApp calls in `kind`.

    `kind` has the calls of one kind of work, such as training. `costs` gives what else is known:
    the partitions' sizes, the boards' earlier speeds, and the time to load a partition's data.
    """
    series = (*kind.of_shard.values(), *kind.of_board.values())
    loading_ms = costs.loading_ms
    logs = {
        c: _log_ms(c, loading_ms) - math.log(costs.relative_time(c.board))
        for own in series
        for c in own
    }
    # Successive calls on one board at one speed differ only by their shards' costs, and noise.
    pairs = [
        (a, b)
        for own in kind.of_board.values()
        for a, b in pairwise(own)
        if a.shard != b.shard and a.regime == b.regime
    ]
    sizes = _log_sizes(costs.examples, logs, pairs)
    rest = {call: log - sizes.get(call.shard, 0.0) for call, log in logs.items()}
    centre = median(rest.values())
    rest = {call: log - centre for call, log in rest.items()}

    error = tuning.EARLY_SIGMA
    if len(kind.errors) >= tuning.MIN_VALUES_FOR_SIGMA:
        error = max(_robust_sigma(kind.errors), tuning.MIN_SIGMA)
    noise = min(error, tuning.CALL_SIGMA)
    spread = max(_robust_sigma([rest[a] - rest[b] for a, b in pairs]) / math.sqrt(2), noise / 2)
    board_terms = _fit_board_terms(
        {c: log for c, log in rest.items() if not c.outlier_error}, spread, noise
    )

    # A shard's cost is what its size and its boards leave unexplained, shrunk if that may be noise.
    loads = {}
    for shard, own in kind.of_shard.items():
        excess = median_low(rest[c] - board_terms.get((c.board, c.regime), 0.0) for c in own)
        prior = max(spread, abs(excess) - 2 * noise) ** 2 * len(own)
        loads[shard] = sizes.get(shard, 0.0) + excess * prior / (prior + noise**2)
    typical = median_low(loads.values())
    shard_ms = {
        board: costs.relative_time(board)
        * math.exp(centre + typical + board_terms.get((board, kind.regimes[board]), 0.0))
        for board in kind.of_board
    }
    shard_sigma = tuning.UNKNOWN_SIGMA
    if len(loads) >= tuning.MIN_VALUES_FOR_SIGMA:
        # With few pairs, the boards' terms may have absorbed how much the shards differ.
        values = loads.values() if len(pairs) >= tuning.MIN_VALUES_FOR_SIGMA else logs.values()
        shard_sigma = min(float(np.std(list(values))), shard_sigma)
    return Forecasts(
        shard_ms,
        median(ms / costs.relative_time(board) for board, ms in shard_ms.items()),
        {shard: math.exp(log - typical) for shard, log in loads.items()},
        error,
        shard_sigma,
    )


def _robust_sigma(values: Collection[float]) -> float:
    """Return the standard deviation of values around 0, in a way that ignores a few outliers."""
    return _SIGMA_PER_MEDIAN_DEVIATION * median(map(abs, values)) if values else 0.0


def _log_sizes(
    examples: Mapping[int, float],
    logs: Mapping[_Call, float],
    pairs: Sequence[tuple[_Call, _Call]],
) -> dict[int, float]:
    """Return the logarithm of each partition's relative size, if sizes help to predict times.

    Return {} if equal costs explain the times as well. `examples` is each partition's number of
    examples, `logs` has the logarithm of each ClientApp call's time, and `pairs` are successive
    calls on one board.
    """
    typical = median([count for count in examples.values() if count > 0] or [1.0])
    sizes = {
        shard: math.log(max(count / typical, tuning.MIN_RELATIVE_SIZE))
        for shard, count in examples.items()
    }

    def unexplained(by: dict[int, float]) -> float:
        """Return how much the calls' times still vary once the log sizes `by` are taken off."""
        rest = {call: log - by.get(call.shard, 0.0) for call, log in logs.items()}
        if len(pairs) >= tuning.MIN_VALUES_FOR_SIGMA:
            return sum(abs(rest[a] - rest[b]) for a, b in pairs)
        return float(np.std(list(rest.values())))

    return min({}, sizes, key=unexplained)


def _fit_board_terms(
    logs: Mapping[_Call, float], spread: float, noise: float
) -> dict[tuple[str, int], float]:
    """Return the likeliest logarithm of each board's relative time, by (board, regime).

    A regime numbers the periods between a board's changes of speed. `logs` has the centred
    logarithm of each ClientApp call's time. Each is a shard's term plus a board's plus noise, and
    all three are normal around 0. `spread` is the standard deviation of the first, and `noise` of
    the last. Solving for the shards' terms first leaves one linear system, of the size of the
    boards.
    """
    boards = {key: n for n, key in enumerate(dict.fromkeys((c.board, c.regime) for c in logs))}
    shards = {key: n for n, key in enumerate(dict.fromkeys(call.shard for call in logs))}
    if not boards:
        return {}
    cells = [shards[c.shard] for c in logs], [boards[c.board, c.regime] for c in logs]
    counts: Times = np.zeros((len(shards), len(boards)))
    sums = counts.copy()
    np.add.at(counts, cells, 1.0)
    np.add.at(sums, cells, list(logs.values()))
    calls = counts.sum(axis=0)
    board_variance = np.mean((sums.sum(axis=0) / calls) ** 2 - spread**2 / (counts > 0).sum(axis=0))
    variances = np.array(
        [
            tuning.UNKNOWN_SIGMA**2 if regime else max(board_variance, tuning.CALL_SIGMA**2)
            for _, regime in boards
        ]
    )
    shared = counts.T * (spread**2 / (noise**2 + counts.sum(axis=1) * spread**2))
    matrix = np.diag(calls + noise**2 / variances) - shared @ counts
    board_terms = np.linalg.solve(matrix, sums.sum(axis=0) - shared @ sums.sum(axis=1))
    return dict(zip(boards, board_terms.tolist(), strict=True))
