"""The `auto` planner: the fastest plan for healthy rounds, with standby replicas for the rest.

Coded replicas, which are computed in every round, cost time and power, and pay only where links or
jitter make devices late. So they are chosen for speed alone. Whatever tolerance they leave lacking
is then bought with storage. Likewise `roots`, whose replicas must agree, is taken only when it is
clearly faster than the plain sums of `repetition`.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import NoRoom
from hgc_fl.planning import tuning
from hgc_fl.planning.model.delays import Delays, limit_ms, sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Policy, Profile, ShardFacts, is_assumed
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners import uncoded
from hgc_fl.planning.planners.coded import CodedSearch
from hgc_fl.planning.planners.replicas import with_standby_replicas


class AutoPlanner:
    """Finds the fastest plan that has a given tolerance.

    `tolerance` is the number of gateways that may be lost, and the number of workers in each site.
    """

    def __init__(
        self,
        profile: Profile,
        shards: int,
        policy: Policy,
        tolerance: tuple[int, Sequence[int]],
        facts: ShardFacts,
        seed: int,
    ) -> None:
        """Sample the delays on which all candidate plans for this number of `shards` are timed.

        `tolerance` is how many lost gateways a plan must survive, and how many lost workers in each
        site. `facts` has the shards' costs, and where they may be and are.
        """
        self._profile, self._shards, self._policy, self._facts = profile, shards, policy, facts
        self._gateways, self._workers = tolerance
        count = sum(len(gateway.workers) for gateway in profile)
        rounds = int(np.clip(tuning.SEARCH_DELAYS // count, *tuning.SEARCH_ROUNDS))
        self._delays: Delays = sample_delays(profile, rounds, seed + 1)
        self._families = [policy.code]
        if policy.any_code and policy.code != "repetition":
            self._families.insert(0, "repetition")

    def best(self, others: Iterable[Plan]) -> Plan | None:
        """Return the fastest of an uncoded plan, a gradient-coded plan and the plans in `others`.

        The last two are not tried if some shard is confined to a site or a worker, or if coding
        cannot pay. Return None if `max-shards` allows no plan.
        """
        found = self._uncoded_plan() if self._policy.uses_backups or self._facts.confined else None
        if self._facts.confined or (found and not self._coding_may_pay(found)):
            return found
        coded = self._coded_plan(0, [0] * len(self._workers)) if found else None
        coded = coded or self._coded_plan(self._gateways, self._workers)
        rivals = [coded, *(self._finished_plan(plan.code, plan.family) for plan in others)]
        for rival in sorted(filter(None, rivals), key=lambda plan: plan.mixes_replicas):
            if not found or _beats(rival, found, self._policy.replica_price):
                found = rival
        return found

    def _coding_may_pay(self, plan: Plan) -> bool:
        """Return whether to search for a gradient-coded plan that beats the uncoded `plan`.

        It is not worth it if no device's timings are known, or if `plan` is close to the lower
        bound on the round time of any plan.
        """
        if is_assumed(self._profile):
            return False
        ideal_ms = limit_ms(self._delays, self._shards)
        gain = max(tuning.MIN_CODING_GAIN, self._policy.replica_price)
        return _is_faster_by(ideal_ms, plan.mean_round_ms, gain)

    def _uncoded_plan(self) -> Plan | None:
        """Return the fastest plan that computes each shard once, with its standby replicas.

        Under `max-shards`, filling the fastest workers may leave no room for those replicas, so
        ever smaller fractions of each worker's limit are tried. Return None if none leaves room.
        """
        replicas = max(self._workers) + 1
        shards = [k for k in range(self._shards) if k not in self._facts.left_out]
        for room in dict.fromkeys([1.0, 1 / replicas, 1 / replicas / (self._gateways + 1)]):
            codes = uncoded.candidates(self._profile, shards, self._delays, self._facts, room)
            plans = (self._bare_plan(code, self._families[0]) for code in codes)
            for plan in sorted(plans, key=self._ranking_ms):
                if timed := self._finished_plan(plan.code, plan.family):
                    return timed
        return None

    def _coded_plan(self, gateways: int, workers: Sequence[int]) -> Plan | None:
        """Return the fastest gradient-coded plan, or None if none fits `max-shards`.

        Its code alone, without backup workers, survives the loss of `gateways` gateways, and of
        `workers[i]` workers in site i.
        """
        best: CodedSearch | None = None
        for search in self._searches(gateways, workers):
            if not best or _is_faster_by(search.start_ms, best.start_ms, tuning.MIN_MIXING_GAIN):
                best = search
        return self._finished_plan(best.finish(), best.family) if best else None

    def _searches(self, gateways: int, workers: Sequence[int]) -> Iterator[CodedSearch]:
        """Yield a started search for each allowed kind of gradient code that fits `max-shards`.

        The code must survive the loss of `gateways` gateways, and of `workers[i]` workers in site
        i.
        """
        for family in self._families if self._policy.uses_backups else [self._policy.code]:
            policy = replace(self._policy, code=family)
            with suppress(NoRoom):
                yield CodedSearch(self._delays, self._shards, gateways, workers, policy)

    def _bare_plan(self, code: HierarchicalCode, family: str) -> Plan:
        """Return a gradient code as a plan, without standby replicas or a predicted round time.

        `family` is the kind of code, "roots" or "repetition".
        """
        return Plan("auto", family, self._profile, code, costs=self._facts.costs)

    def _ranking_ms(self, plan: Plan) -> float:
        """Return a plan's mean round, raised a little for each busy device to break ties."""
        penalty = 1 + tuning.BUSY_DEVICE_PENALTY * len(plan.computing)
        return float(round_ms(plan, self._delays).mean()) * penalty

    def _finished_plan(self, code: HierarchicalCode, family: str) -> Plan | None:
        """Return a gradient code as a plan, with its standby replicas and its mean round time.

        `family` is the kind of code, "roots" or "repetition". Return None if `max-shards` leaves no
        room for the replicas.
        """
        plan = self._bare_plan(code, family)
        try:
            if self._policy.uses_backups:
                plan = with_standby_replicas(plan, self._gateways, self._workers, self._facts)
        except NoRoom:
            return None
        return replace(plan, mean_round_ms=float(round_ms(plan, self._delays).mean()))


def _beats(rival: Plan, plan: Plan, replica_price: float) -> bool:
    """Return whether `rival` is faster than `plan` by enough to pay for its extra computing.

    `replica_price` is the fraction of a round that computing every shard once more must save.
    `rival` must gain more still if it alone needs all replicas of a shard to give the same result.
    """
    margin = tuning.MIN_MIXING_GAIN if rival.mixes_replicas and not plan.mixes_replicas else 0.0
    margin += replica_price * (rival.replicas - plan.replicas)
    return _is_faster_by(rival.mean_round_ms, plan.mean_round_ms, margin)


def _is_faster_by(ms: float, other_ms: float, gain: float) -> bool:
    """Return whether `other_ms` exceeds `ms` by more than the fraction `gain` of `ms`.

    If `gain` is positive, `MIN_REPLICA_GAIN_MS` is needed on top, since less is noise.
    """
    return ms * (1 + gain) + (tuning.MIN_REPLICA_GAIN_MS if gain > 0 else 0.0) < other_ms
