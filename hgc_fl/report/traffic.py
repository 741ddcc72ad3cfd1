"""What a round puts on each link, and whether links or computing are the bottleneck."""

from dataclasses import dataclass, replace

from pydantic import TypeAdapter

from device_agents.protocol.chunks import CHUNK_BYTES
from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import device_name
from device_agents.protocol.quantization import GROUP, GROUP_TYPES
from device_agents.wording import plural
from hgc_fl.planning.model.delays import Rates
from hgc_fl.planning.model.profile import GatewayProfile, Profile, WorkerProfile, mean_transfer_ms
from hgc_fl.records.history import Line

_LEAST_SAVED_FRACTION = 0.1
"""Fewer bits are suggested only if they save this fraction of the time on links."""


@dataclass(frozen=True)
class LinkTraffic:
    """The bytes that cross one link in a round, and its rate if that was measured."""

    name: str
    down_bytes: int
    up_bytes: int
    mbit: float | None


@dataclass(frozen=True)
class Traffic:
    """The report's section on links. `sentence` names the bottleneck."""

    links: list[LinkTraffic]
    sentence: str
    saving: str = ""
    """A sentence on what quantization would save, if links are the bottleneck."""


def traffic(
    measured: list[Line],
    plan: Line,
    usage: Line | None = None,
    round_ms: float = 0.0,
    bits: int = USUAL_BITS,
) -> Traffic | None:
    """Return the bytes on each link and the run's bottleneck, or None if no site was busy.

    The bottleneck is that of the slowest site, as the runtime model predicts it from the `measured`
    profile. Scheduled rounds do not follow the loads in `plan`; for those, give the workers'
    `usage` and the mean `round_ms`.
    """
    sites = {site.name: site for site in TypeAdapter(Profile).validate_python(measured)}
    links, times = [], []
    for gateway in plan["gateways"]:
        if not (site := sites.get(gateway["name"])):
            continue
        busy, compute_ms = _as_used(site, usage, round_ms) if usage else _as_planned(site, gateway)
        if busy:
            down, up = site.down_bytes, site.up_bytes
            links.append(LinkTraffic(f"server and {site.name}", down, up, site.mbit))
            name = f"{site.name} and its {plural(len(busy), 'busy worker')}"
            links.append(LinkTraffic(name, len(busy) * down, len(busy) * up, site.site_mbit))
            times.append((_link_ms(site, busy), compute_ms, site, busy))
    if not times:
        return None
    link_ms, compute_ms, slowest, busy = max(times, key=lambda found: found[0] + found[1])
    bottleneck = "Links were" if link_ms > compute_ms else "Computing was"
    sentence = (
        f"{bottleneck} the bottleneck of this run: in its slowest site, {slowest.name}, a round "
        f"spends about {link_ms:.0f} ms on links and {compute_ms:.0f} ms computing."
    )
    saving = _saving(slowest, busy, bits) if link_ms > compute_ms else ""
    return Traffic([link for link in links if link.down_bytes], sentence, saving)


def _saving(site: GatewayProfile, busy: list[WorkerProfile], bits: int) -> str:
    """Say how much of a site's time on links fewer `bits` would save, or return "" if little.

    Only the time that a rate explains shrinks, so links that are bound by latency gain nothing.
    """
    link_ms, savings = _link_ms(site, busy), []
    for fewer in (choice for choice in (USUAL_BITS, 16, 8) if choice < bits):
        down = _element_bytes(fewer) / _element_bytes(min(bits, USUAL_BITS))
        if bits >= USUAL_BITS and site.down_bytes <= CHUNK_BYTES:
            down = 1.0
        up = _element_bytes(fewer) / _element_bytes(bits)
        sizes = round(down * site.down_bytes), round(up * site.up_bytes)
        saved_ms = link_ms - _link_ms(replace(site, down_bytes=sizes[0], up_bytes=sizes[1]), busy)
        if saved_ms > _LEAST_SAVED_FRACTION * link_ms:
            savings.append(f"bits = {fewer} would save about {saved_ms:.0f} ms")
    if not savings:
        return ""
    return (
        f"Of that, {', and '.join(savings)}. Below 32 bits, models and updates are "
        "quantized, for which a Flower app needs CodedStrategy."
    )


def _element_bytes(bits: int) -> float:
    """Return the bytes that one number takes at `bits`, with its share of a group's scale."""
    return float(GROUP_TYPES[bits].itemsize / GROUP if bits in GROUP_TYPES else bits / 8)


def _as_planned(site: GatewayProfile, planned: Line) -> tuple[list[WorkerProfile], float]:
    """Return the workers that the plan gives shards, and the busiest one's ms of computing."""
    loads = {worker["name"]: len(worker["shards"]) for worker in planned["workers"]}
    busy = [worker for worker in site.workers if loads.get(worker.name)]
    return busy, max((loads[w.name] * w.shard_ms + w.jitter_ms for w in busy), default=0)


def _as_used(
    site: GatewayProfile, usage: Line, round_ms: float
) -> tuple[list[WorkerProfile], float]:
    """Return the workers of a typical round, and the busiest one's ms of computing.

    They are those that were asked most often, and as many as a round asked on average.
    """
    used = {
        w: usage[name] for w in site.workers if (name := device_name(site.name, w.name)) in usage
    }
    count = round(sum(own["asked"] for own in used.values()))
    busy = sorted(used, key=lambda worker: -used[worker]["asked"])[:count]
    return busy, round_ms * max((own["busy"] for own in used.values()), default=0)


def _link_ms(site: GatewayProfile, busy: list[WorkerProfile]) -> float:
    """Return the predicted time that a round spends on a site's links, down and up."""
    rates = Rates.of(site)
    down_ms = max(rates.uplink_down, len(busy) * rates.site_down)
    up_ms = max(rates.uplink_up, rates.site_up)
    return down_ms + up_ms + 2 * (mean_transfer_ms(site) + max(map(mean_transfer_ms, busy)))
