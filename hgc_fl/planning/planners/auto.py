"""The `auto` planner: the fastest plan for healthy rounds, with standby copies for the rest.

Copies that are computed in every round cost time and power, and pay only where links or jitter make
devices late. So they are chosen for speed alone. Whatever
tolerance they leave lacking is then bought with storage. Likewise `roots`, whose copies must agree,
is taken only when it is clearly faster than the plain sums of `repetition`.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hgc_fl.coding import HierarchicalCode
from hgc_fl.coding.allocation import NoRoom
from hgc_fl.planning.model.delays import Delays, limit_ms, sample_delays
from hgc_fl.planning.model.plan import Plan
from hgc_fl.planning.model.profile import Policy, Profile, ShardFacts, is_assumed
from hgc_fl.planning.model.rounds import round_ms
from hgc_fl.planning.planners import uncoded
from hgc_fl.planning.planners.coded import Search
from hgc_fl.planning.planners.replicas import with_standby_replicas

_MIXING_GAIN = 0.03
"""The part of a round that mixing copies must gain."""

_NOISE_MS = 0.5
_BUSY_PENALTY = 1e-4
"""Of two plans that are as fast, the one with fewer busy workers wins."""


class Auto:
    """Plans that survive `gateways` sites, and `workers[i]` workers in site i."""

    def __init__(
        self,
        profile: Profile,
        shards: int,
        policy: Policy,
        tolerance: tuple[int, Sequence[int]],
        facts: ShardFacts,
        seed: int,
    ) -> None:
        self._profile, self._shards, self._policy, self._facts = profile, shards, policy, facts
        self._gateways, self._workers = tolerance
        count = sum(len(gateway.workers) for gateway in profile)
        self._delays: Delays = sample_delays(
            profile, int(np.clip(40_000 // count, 300, 1000)), seed + 1
        )
        self._families = [policy.code]
        if policy.any_code and policy.code != "repetition":
            self._families.insert(0, "repetition")

    def best(self, others: Iterable[Plan]) -> Plan | None:
        """Return the best plan, or None if `max-shards` allows none. `others` compete too."""
        found = self._plain() if self._policy.uses_backups or self._facts.confined else None
        if self._facts.confined or (found and not self._may_be_beaten(found)):
            return found
        coded = self._coded(0, [0] * len(self._workers)) if found else None
        coded = coded or self._coded(self._gateways, self._workers)
        rivals = [coded, *(self._timed(plan.code, plan.family) for plan in others)]
        for rival in sorted(filter(None, rivals), key=lambda plan: plan.mixes):
            if not found or _beats(rival, found, self._policy.replica_price):
                found = rival
        return found

    def _may_be_beaten(self, plan: Plan) -> bool:
        """Nothing is gained for devices that nobody has measured, nor close to the limit."""
        best_ms = limit_ms(self._delays, self._shards)
        return not is_assumed(self._profile) and _gains(
            best_ms, plan.mean_round_ms, max(0.05, self._policy.replica_price)
        )

    def _plain(self) -> Plan | None:
        """Under `max-shards`, a plan that fills the fastest workers may leave no standby room."""
        replicas = max(self._workers) + 1
        shards = [k for k in range(self._shards) if k not in self._facts.left_out]
        for room in dict.fromkeys([1.0, 1 / replicas, 1 / replicas / (self._gateways + 1)]):
            codes = uncoded.candidates(self._profile, shards, self._delays, self._facts, room)
            plans = (self._plan(code, self._families[0]) for code in codes)
            for plan in sorted(plans, key=self._cost):
                if timed := self._timed(plan.code, plan.family):
                    return timed
        return None

    def _coded(self, gateways: int, workers: Sequence[int]) -> Plan | None:
        best: Search | None = None
        for search in self._searches(gateways, workers):
            if not best or _gains(search.first_ms, best.first_ms, _MIXING_GAIN):
                best = search
        return self._timed(best.finish(), best.family) if best else None

    def _searches(self, gateways: int, workers: Sequence[int]) -> Iterator[Search]:
        for family in self._families if self._policy.uses_backups else [self._policy.code]:
            with suppress(NoRoom):
                yield Search(
                    self._delays,
                    self._shards,
                    gateways,
                    workers,
                    replace(self._policy, code=family),
                )

    def _plan(self, code: HierarchicalCode, family: str) -> Plan:
        return Plan("auto", family, self._profile, code, costs=self._facts.costs)

    def _cost(self, plan: Plan) -> float:
        return float(round_ms(plan, self._delays).mean()) * (
            1 + _BUSY_PENALTY * len(plan.computing)
        )

    def _timed(self, code: HierarchicalCode, family: str) -> Plan | None:
        plan = self._plan(code, family)
        try:
            if self._policy.uses_backups:
                plan = with_standby_replicas(plan, self._gateways, self._workers, self._facts)
        except NoRoom:
            return None
        return replace(plan, mean_round_ms=float(round_ms(plan, self._delays).mean()))


def _beats(rival: Plan, plan: Plan, replica_price: float) -> bool:
    margin = _MIXING_GAIN if rival.mixes and not plan.mixes else 0.0
    margin += replica_price * (rival.replicas - plan.replicas)
    return _gains(rival.mean_round_ms, plan.mean_round_ms, margin)


def _gains(ms: float, other_ms: float, share: float) -> bool:
    return ms * (1 + share) + (_NOISE_MS if share > 0 else 0.0) < other_ms
