"""A checked fleet, and the views of it that the planners take."""

import unicodedata
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from device_agents.kit.settings import Endpoint
from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name, is_worker
from hgc_fl.fleet.tables import (
    Coding,
    Event,
    GatewayTable,
    KeyTable,
    Network,
    Timings,
    Training,
    WorkerTable,
)
from hgc_fl.fleet.traces import Trace
from hgc_fl.planning.model.profile import (
    ASSUMED,
    LINK_TIMINGS,
    NO_CODED_REPLICAS,
    GatewayProfile,
    Policy,
    Profile,
    WorkerProfile,
)

TIMINGS = tuple(Timings.model_fields)


@dataclass(frozen=True)
class Fleet:
    """A fleet file that has been read and checked.

    A worker with a `count` has been expanded into single workers, and paths are absolute.
    """

    source: str
    """What error messages call the fleet: its file's name."""
    folder: Path
    training: Training
    coding: Coding
    network: Network
    gateways: tuple[GatewayTable, ...]
    events: tuple[Event, ...] = ()
    completed_data: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The devices whose `data` was no absolute path, each with what was written."""
    data_order: tuple[str, ...] = ()
    """The devices with `data` in the order of their shards, if that is not the file's order."""
    traces: Mapping[str, Trace] = field(default_factory=dict)
    """What each device's `trace` holds."""

    @property
    def workers(self) -> dict[str, tuple[str, ...]]:
        """The names of each gateway's workers, by the gateway's name."""
        return {g.name: tuple(worker.name for worker in g.worker) for g in self.gateways}

    @property
    def devices(self) -> list[str]:
        """The full names of all devices: each gateway, followed by its workers."""
        return [
            device
            for gateway, workers in self.workers.items()
            for device in (gateway, *(device_name(gateway, worker) for worker in workers))
        ]

    @cached_property
    def boards(self) -> dict[str, GatewayTable | WorkerTable]:
        """Each device's table of the fleet file, by its full name."""
        tables: list[GatewayTable | WorkerTable] = []
        for gateway in self.gateways:
            tables += [gateway, *gateway.worker]
        return dict(zip(self.devices, tables, strict=True))

    @cached_property
    def with_data(self) -> int:
        """The number of devices that have `data`."""
        return sum(bool(board.data) for board in self.boards.values())

    @property
    def shards(self) -> int:
        """The number of shards: by default one a worker, and at least one a device with `data`."""
        wanted = self.training.shards or sum(len(gateway.worker) for gateway in self.gateways)
        return max(wanted, self.with_data)

    @property
    def timed(self) -> bool:
        """Whether any device has a timing."""
        return any(timings(device) for g in self.gateways for device in (g, *g.worker))

    @property
    def is_retimed(self) -> bool:
        """Whether a trace or an event gives any device a timing."""
        return bool(self.traces) or any(event.action == "change" for event in self.events)

    @property
    def changes(self) -> str:
        """What changes the fleet during an emulation: "events", "traces", both, or ""."""
        return " and ".join(name for name in ("events", "traces") if getattr(self, name))

    def matching(self, pattern: str) -> list[str]:
        """Return the gateways that a glob matches, or the workers if it has a slash."""
        pattern = unicodedata.normalize("NFC", pattern).casefold()
        return [
            device
            for device in self.devices
            if is_worker(device) == is_worker(pattern) and fnmatchcase(device.casefold(), pattern)
        ]

    def endpoint(self, host: str, port: int) -> Endpoint:
        """Return a broker's address with the settings of `[network]`, and no credentials."""
        network = self.network
        return Endpoint(
            host,
            port,
            prefix=network.topic_prefix,
            keepalive_s=network.keepalive_s,
            max_message_mb=network.max_message_mb,
        )

    def policy(self, default_code: str = "roots") -> Policy:
        """Return the keys of `[coding]` as the planners take them.

        `default_code` applies if the file names no code. Any bits but 32 need `repetition`. Under a
        quorum `auto` computes each shard once, since only plain sums can arrive in instalments.
        """
        keys = self.coding.model_dump(exclude={"replan_every"})
        code = self.coding.code if self.coding.bits == USUAL_BITS else "repetition"
        if self.training.quorum < 1:
            keys["replica_price"] = NO_CODED_REPLICAS
        return Policy(**{**keys, "code": code or default_code}, any_code=code is None)

    def profile(self, *, cold: bool = False) -> Profile:
        """Return the fleet file's timings, as the planners take them.

        A timing that is left out is 0, as it is in an emulation. If there are none at all, or with
        `cold`, the devices are taken to be homogeneous. `cold` also hides the links' rates.
        """
        homogeneous = cold or not self.timed

        def timings_of(device: KeyTable, keys: tuple[str, ...]) -> dict[str, Any]:
            known = ASSUMED if homogeneous else timings(device)
            return {key: known.get(key, 0.0) for key in keys}

        return tuple(
            GatewayProfile(
                gateway.name,
                workers=tuple(
                    WorkerProfile(
                        worker.name, max_shards=worker.max_shards, **timings_of(worker, TIMINGS)
                    )
                    for worker in gateway.worker
                ),
                mbit=None if cold else gateway.mbit,
                site_mbit=None if cold else gateway.site_mbit,
                **timings_of(gateway, LINK_TIMINGS),
            )
            for gateway in self.gateways
        )

    def measured(self, profile: Profile) -> Self:
        """Return this fleet with the timings of `profile`, and no events or traces.

        `profile` must list the same devices.
        """

        def to_four_digits(device: GatewayProfile | WorkerProfile) -> dict[str, float | None]:
            kept = (*TIMINGS, "mbit", "site_mbit")
            return {k: v and float(f"{v:.4g}") for k, v in asdict(device).items() if k in kept}

        gateways = []
        for gateway, site in zip(self.gateways, profile, strict=True):
            pairs = zip(gateway.worker, site.workers, strict=True)
            workers = tuple(
                worker.model_copy(update=to_four_digits(found)) for worker, found in pairs
            )
            gateways.append(gateway.model_copy(update={**to_four_digits(site), "worker": workers}))
        return replace(self, gateways=tuple(gateways), events=(), traces={})


def timings(table: KeyTable) -> dict[str, float]:
    """Return the timings that a gateway, a worker or an event gives."""
    return {key: value for key in TIMINGS if (value := getattr(table, key, None)) is not None}
