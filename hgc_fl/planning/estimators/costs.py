"""Tells a large partition from a slow board.

A Flower app's partitions may differ in size many times over, and so may the boards in speed. So the
time of a *call* is read as its partition's cost times its board's pace, and both are fitted at once
to the logarithms of the latest calls:

- Partitions that one board has run show their costs beside each other's, and a partition that has
  moved shows the boards' paces. Where neither has happened, a difference is put down to the board,
  since the next deal then moves work, and finds out.
- A partition's number of examples counts, if that explains the times better than equal costs do. It
  does not for an app that takes a fixed number of steps.
- One call that is far from its forecast may be a stall. Two in a row on one board are a new pace.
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
from device_agents.scheduling.tuning import SLOWER, overrun
from hgc_fl.planning.model.delays import Times
from hgc_fl.planning.model.profile import Profile

_NOISE_MS = 20.0
"""Shorter times tell more of the scheduler than of a partition, and all count as this."""

_LEAST_ERROR, _USUAL_ERROR, _FIRST_ERROR = 0.03, 0.1, 0.3
"""Deviations of a forecast's logarithm: the least, one call's own, and that of the first rounds."""

UNKNOWN = 1.0
"""The deviation where nothing is known."""

_FEW = 5
_CALLS_A_SHARD, _CALLS_A_BOARD, _ERRORS = 4, 8, 40


@dataclass(eq=False)
class _Call:
    board: str
    shard: int
    ms: float
    cold: bool
    era: int
    """How often its board had changed its pace before."""
    surprise: float = 0.0


@dataclass(frozen=True)
class Forecasts:
    """A call takes its board's `shard_ms` times its shard's `load`, give or take its `sigma`."""

    shard_ms: Mapping[str, float] = field(default_factory=dict)
    typical_ms: float = 0.0
    """That of a board which has not been timed, or 0 if none has."""
    loads: Mapping[int, float] = field(default_factory=dict)
    error: float = _FIRST_ERROR
    spread: float = UNKNOWN
    """How much the shards differ."""

    def load(self, shard: int) -> float:
        """One that has not been timed counts as the mean."""
        return self.loads.get(shard) or (math.exp(self.spread**2 / 2) if self.loads else 1.0)

    def sigma(self, shard: int) -> float:
        return self.error if shard in self.loads else math.hypot(self.error, self.spread)


class CostEstimator:
    """The calls of one run. Each kind of work, such as training, is fitted by itself."""

    def __init__(self) -> None:
        self.warm: dict[int, str] = {}
        """The board that last ran each partition."""
        self.examples: dict[int, float] = {}
        self._paces: dict[str, float] = {}
        self._kinds: dict[str, _Kind] = defaultdict(_Kind)
        self._cold_calls: dict[tuple[str, int], tuple[str, float] | None] = {}
        """The kind and time of each board's first call of each partition, until its second."""
        self._first_calls: dict[str, _Call] = {}
        self._second_calls: dict[str, _Call] = {}
        """Each board's very first call, and its second."""
        self._warms_up = False
        self._loading_ms: deque[float] = deque([0.0], maxlen=_ERRORS)

    @property
    def cold_ms(self) -> float:
        """How much longer a partition's first call on a board takes."""
        return max(median_low(self._loading_ms), 0.0)

    def expect(self, profile: Profile) -> None:
        """Take what is known beforehand of the boards' paces beside each other."""
        known = {device_name(g.name, w.name): w.shard_ms for g in profile for w in g.workers}
        if all(known.values()):
            typical_ms = median(known.values())
            self._paces = {board: ms / typical_ms for board, ms in known.items()}

    def has_run(self, board: str) -> bool:
        return board in self._first_calls

    def relative_time(self, board: str) -> float:
        return self._paces.get(board, 1.0)

    def add(self, kind: str, board: str, shard: int, ms: float, finished: bool = True) -> None:
        """Take a call. One that was stopped counts only if it had been a surprise by then."""
        calls, cold = self._kinds[kind], (board, shard) not in self._cold_calls
        call = _Call(board, shard, ms, cold, calls.eras[board])
        first = self._cold_calls.get((board, shard))
        error = calls.error_of(call, self.cold_ms)
        is_news = error is not None and error > 0 and calls.is_surprise(call, error)
        if board not in calls.of_board:  # The forecast was only a guess, which is easily beaten.
            is_news, error = error is not None and error > math.log(SLOWER), None
        if not finished:
            if is_news:
                calls.add(call, error)
            return
        if first and first[0] == kind:
            self._loading_ms.append(first[1] - ms)
            self._cold_calls[board, shard] = None
            if not self.cold_ms and error is not None and error < 0:
                error = None  # The forecast rested on the call that loaded the data.
        elif cold:
            self._cold_calls[board, shard] = kind, ms
        self.warm[shard] = board
        opening = self._first_calls.setdefault(board, call)
        if call is opening and self._warms_up:
            return
        if call is not opening and opening in calls.of_board.get(board, ()):
            self._second_calls.setdefault(board, call)
        calls.add(call, error)

    def _warm_up(self, board: str) -> float:
        """Return how many times longer its first call took, beyond what its size explains."""
        first, second = self._first_calls[board], self._second_calls[board]
        sizes = [self.examples.get(call.shard) or 0.0 for call in (first, second)]
        larger = max(sizes[0] / sizes[1], 1.0) if all(sizes) else 1.0
        return first.ms / max(second.ms, _NOISE_MS) / larger

    def _check_warm_up(self) -> None:
        if self._warms_up or len(self._second_calls) < max(len(self._first_calls) / 2, 2):
            return
        self._warms_up = median_low(map(self._warm_up, self._second_calls)) > SLOWER
        for kind, calls in self._kinds.items() if self._warms_up else ():
            fresh = self._kinds[kind] = _Kind()
            for call in (call for own in calls.of_board.values() for call in own):
                if call is not self._first_calls.get(call.board):
                    fresh.add(_Call(call.board, call.shard, call.ms, call.cold, 0), None)

    def forecasts(self, kind: str) -> Forecasts:
        self._check_warm_up()
        calls = self._kinds[kind]
        if calls.stale:
            calls.stale, calls.forecasts = False, _fit(calls, self)
        return calls.forecasts

    def heaviest(self) -> Forecasts:
        """Return the forecasts for the kind of work that takes longest."""
        found = map(self.forecasts, list(self._kinds))
        return max(found, key=lambda forecasts: forecasts.typical_ms, default=Forecasts())


class _Kind:
    def __init__(self) -> None:
        self.of_shard: dict[int, deque[_Call]] = defaultdict(lambda: deque(maxlen=_CALLS_A_SHARD))
        self.of_board: dict[str, deque[_Call]] = defaultdict(lambda: deque(maxlen=_CALLS_A_BOARD))
        self.eras: dict[str, int] = defaultdict(int)
        self.errors: deque[float] = deque(maxlen=_ERRORS)
        self.forecasts, self.stale = Forecasts(), False
        self._odd: dict[str, _Call] = {}
        """Each board's last call that said anything of its pace, if that was a surprise."""

    def error_of(self, call: _Call, cold_ms: float) -> float | None:
        known = self.forecasts
        if not (shard_ms := known.shard_ms.get(call.board, known.typical_ms)):
            return None
        return _log_ms(call, cold_ms) - math.log(max(shard_ms * known.load(call.shard), _NOISE_MS))

    def is_surprise(self, call: _Call, error: float) -> bool:
        return math.exp(abs(error)) > max(SLOWER, 1 + overrun(self.forecasts.sigma(call.shard)))

    def add(self, call: _Call, error: float | None) -> None:
        if error is not None and call.shard in self.forecasts.loads:
            self.errors.append(error)
        if error is not None and self.is_surprise(call, error):
            before, call.surprise, self._odd[call.board] = self._odd.get(call.board), error, call
            if before and before.surprise * error > 0:
                self.eras[call.board] += 1
                for new in (before, self._odd.pop(call.board)):
                    new.era, new.surprise = self.eras[call.board], 0.0
        elif self.forecasts.sigma(call.shard) <= _FIRST_ERROR:
            self._odd.pop(call.board, None)
        self.of_shard[call.shard].append(call)
        self.of_board[call.board].append(call)
        self.stale = True


def _log_ms(call: _Call, cold_ms: float) -> float:
    ms = max(call.ms - cold_ms, 0.1 * call.ms) if call.cold else call.ms
    return math.log(max(ms, _NOISE_MS))


def _fit(kind: _Kind, costs: CostEstimator) -> Forecasts:
    series = (*kind.of_shard.values(), *kind.of_board.values())
    cold_ms = costs.cold_ms
    logs = {
        c: _log_ms(c, cold_ms) - math.log(costs.relative_time(c.board))
        for own in series
        for c in own
    }
    neighbours = [
        (a, b)
        for own in kind.of_board.values()
        for a, b in pairwise(own)
        if a.shard != b.shard and a.era == b.era
    ]
    sizes = _sizes(costs.examples, logs, neighbours)
    rest = {call: log - sizes.get(call.shard, 0.0) for call, log in logs.items()}
    centre = median(rest.values())
    rest = {call: log - centre for call, log in rest.items()}

    error = max(_deviation(kind.errors), _LEAST_ERROR) if len(kind.errors) >= _FEW else _FIRST_ERROR
    noise = min(error, _USUAL_ERROR)
    spread = max(_deviation([rest[a] - rest[b] for a, b in neighbours]) / math.sqrt(2), noise / 2)
    paces = _paces({c: log for c, log in rest.items() if not c.surprise}, spread, noise)

    loads = {}
    for shard, own in kind.of_shard.items():
        excess = median_low(rest[c] - paces.get((c.board, c.era), 0.0) for c in own)
        prior = max(spread, abs(excess) - 2 * noise) ** 2 * len(own)
        loads[shard] = sizes.get(shard, 0.0) + excess * prior / (prior + noise**2)
    typical = median_low(loads.values())
    shard_ms = {
        board: costs.relative_time(board)
        * math.exp(centre + typical + paces.get((board, kind.eras[board]), 0.0))
        for board in kind.of_board
    }
    differ = np.std(list((loads if len(neighbours) >= _FEW else logs).values()))
    return Forecasts(
        shard_ms,
        median(ms / costs.relative_time(board) for board, ms in shard_ms.items()),
        {shard: math.exp(log - typical) for shard, log in loads.items()},
        error,
        min(float(differ), UNKNOWN) if len(loads) >= _FEW else UNKNOWN,
    )


def _deviation(values: Collection[float]) -> float:
    """Return the standard deviation of values around 0, whatever a few outliers are."""
    return 1.48 * median(map(abs, values)) if values else 0.0


def _sizes(
    examples: Mapping[int, float],
    logs: Mapping[_Call, float],
    neighbours: Sequence[tuple[_Call, _Call]],
) -> dict[int, float]:
    """Return the logarithms of the partitions' sizes, or nothing if they explain nothing."""
    typical = median([count for count in examples.values() if count > 0] or [1.0])
    sizes = {shard: math.log(max(count / typical, 0.01)) for shard, count in examples.items()}

    def unexplained(by: dict[int, float]) -> float:
        rest = {call: log - by.get(call.shard, 0.0) for call, log in logs.items()}
        if len(neighbours) >= _FEW:
            return sum(abs(rest[a] - rest[b]) for a, b in neighbours)
        return float(np.std(list(rest.values())))

    return min({}, sizes, key=unexplained)


def _paces(
    logs: Mapping[_Call, float], spread: float, noise: float
) -> dict[tuple[str, int], float]:
    """Return the likeliest logarithm of each board's pace in each of its eras.

    Each log is a shard's term plus a board's plus noise, and all three are normal around 0. Solving
    for the shards' terms first leaves one linear system, of the size of the boards.
    """
    boards = {key: n for n, key in enumerate(dict.fromkeys((c.board, c.era) for c in logs))}
    shards = {key: n for n, key in enumerate(dict.fromkeys(call.shard for call in logs))}
    if not boards:
        return {}
    cells = [shards[c.shard] for c in logs], [boards[c.board, c.era] for c in logs]
    counts: Times = np.zeros((len(shards), len(boards)))
    sums = counts.copy()
    np.add.at(counts, cells, 1.0)
    np.add.at(sums, cells, list(logs.values()))
    calls = counts.sum(axis=0)
    apart = np.mean((sums.sum(axis=0) / calls) ** 2 - spread**2 / (counts > 0).sum(axis=0))
    variances = np.array([UNKNOWN**2 if era else max(apart, _USUAL_ERROR**2) for _, era in boards])
    shared = counts.T * (spread**2 / (noise**2 + counts.sum(axis=1) * spread**2))
    matrix = np.diag(calls + noise**2 / variances) - shared @ counts
    paces = np.linalg.solve(matrix, sums.sum(axis=0) - shared @ sums.sum(axis=1))
    return dict(zip(boards, paces.tolist(), strict=True))
