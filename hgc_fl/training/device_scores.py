"""Tests gradient training's model on the devices, and pools their sums into the fleet's scores."""

import json
import time
from functools import partial
from typing import Self

from device_agents.protocol.arrays import Arrays
from device_agents.protocol.names import list_devices
from device_agents.tasks.scoring import Score, last_value_metrics, metrics_of, packed_model
from hgc_fl.records.events import Scored
from hgc_fl.server.channel import Channel
from hgc_fl.server.device_data import DeviceData
from hgc_fl.server.device_tests import DeviceTest, ScoringChannel
from hgc_fl.training.gradient.evaluation import CANNOT_COMPUTE
from hgc_fl.training.gradient.pooling import poolings_of, weighted_mean
from hgc_fl.training.loop import Run
from hgc_fl.training.problem import Problem
from hgc_fl.training.recorder import MAX_QUEUED_EVALUATIONS

_NOT_POOLED = (
    "the task's metric {!r} does not follow from the devices' values, so the fleet's is their "
    "mean, weighted by examples; that of the pooled test rows may differ"
)


class DeviceScores:
    """Starts the tests of a run, and records what they find. The run must use `channel`."""

    def __init__(self, problem: Problem, data: DeviceData, channel: Channel) -> None:
        self.channel = ScoringChannel(channel, dict(enumerate(data.homes)), time.monotonic)
        self._data, self._classes = data, problem.job.classes
        self._patience_s = problem.training.patience_s
        if problem.task.has_metrics():
            problem.task.load(problem.initial)
        self._poolings = poolings_of(problem.task, problem.dataset)

    @classmethod
    def of(cls, problem: Problem, channel: Channel) -> Self | None:
        """Return the scores of a problem whose data is on the devices, or else None."""
        return cls(problem, problem.on_devices, channel) if problem.on_devices else None

    def start(self, run: Run, arrays: Arrays, constants: Arrays) -> None:
        """Begin to test the model of the round that has just ended, unless tests are piling up."""
        if len(self.channel.open) < MAX_QUEUED_EVALUATIONS:
            self._start(run, arrays, constants, patience_s=0.0)

    def finish(self, run: Run, arrays: Arrays, constants: Arrays, timeout_s: float) -> None:
        """Test the last model, and wait for all tests for up to `timeout_s`.

        A test part that no device holds is waited for as long as lost devices are.
        """
        self._start(run, arrays, constants, self._patience_s)
        channel, since = self.channel, time.monotonic()
        while channel.open and time.monotonic() - since < timeout_s:
            owed = {shard for test in channel.open for shard in test.owed}
            homes = list_devices(self._data.homes[shard] for shard in owed)
            needs_plan = bool(owed - channel.scorers.keys())
            bound_s = timeout_s if channel.scorers else self._patience_s
            run.coordinator.idle(needs_plan, f"waiting for the test of {homes}", since, bound_s)
        if channel.open:
            channel.give_up()

    def _start(self, run: Run, arrays: Arrays, constants: Arrays, patience_s: float) -> None:
        if shards := set(self._data.test_parts()):
            self.channel.holders = run.coordinator.scorers_of
            model, record = packed_model(arrays, constants), partial(self._record, run, {*shards})
            self.channel.start(DeviceTest(run.done, model, shards, patience_s, record))

    def _record(self, run: Run, shards: set[int], test: DeviceTest) -> None:
        """Record a test that has ended, in which these `shards` were asked for."""
        homes, parts = self._data.homes, self._data.test_parts()
        found = {k: self._score_in(run, homes[k], report) for k, report in test.reports.items()}
        scores = {shard: score for shard, score in sorted(found.items()) if score}
        by_device = {
            homes[shard]: {
                "examples": score.examples,
                **metrics_of([score.sums]),
                **score.own,
                **last_value_metrics([parts[shard]["last_value"]], self._classes),
            }
            for shard, score in scores.items()
        }
        is_whole = all(score.sums for score in scores.values())
        pooled = metrics_of(score.sums for score in scores.values()) if is_whole else {}
        pooled |= self._pooled_own_metrics(run, list(scores.values()))
        pooled |= last_value_metrics((parts[k]["last_value"] for k in scores), self._classes)
        unheard = {home for home in homes if home not in self._data.reports}
        untested = sorted(unheard.union(homes[shard] for shard in shards - scores.keys()))
        run.record(Scored(test.round, "test", by_device, pooled, tuple(untested)))

    def _score_in(self, run: Run, home: str, text: str) -> Score | None:
        """Return the score in a report on the test part of `home`, or warn that there is none."""
        try:
            report = json.loads(text)
            if not (why := report.get("error")):
                sums, own = (
                    {str(k): float(v) for k, v in report[x].items()} for x in ("sums", "own")
                )
                for what, kind in report["errors"].items():
                    warning = CANNOT_COMPUTE.format(what, f"{kind}; the device's log has more")
                    run.tell_once("warning", warning, home)
                return Score(max(1, int(report["examples"])), sums, own)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            why = "its report cannot be read"
        run.tell_once("warning", f"its test failed: {why}", home, key=f"test of {home}")
        return None

    def _pooled_own_metrics(self, run: Run, scores: list[Score]) -> dict[str, float]:
        """Return the fleet's value of each of the task's own metrics that all devices have."""
        pooled = {}
        for name in scores[0].own if scores else ():
            if all(name in score.own for score in scores):
                if name not in self._poolings and len(scores) > 1:
                    run.tell_once("note", _NOT_POOLED.format(name))
                pool = self._poolings.get(name, weighted_mean)
                pooled[name] = pool([s.own[name] for s in scores], [s.examples for s in scores])
        return pooled
