"""What a round puts on each link, and whether links or computing bound it."""

from dataclasses import dataclass

from pydantic import TypeAdapter

from device_agents.protocol.names import device_name
from hgc_fl.planning.profile import GatewayProfile, Profile, WorkerProfile, mean_transfer_ms
from hgc_fl.planning.runtime import Rates
from hgc_fl.records.history import Line


@dataclass(frozen=True)
class LinkTraffic:
    name: str
    down_bytes: int
    up_bytes: int
    mbit: float | None


@dataclass(frozen=True)
class Traffic:
    links: list[LinkTraffic]
    sentence: str


def traffic(
    measured: list[Line], plan: Line, usage: Line | None = None, round_ms: float = 0.0
) -> Traffic | None:
    """The site that takes longest decides. Times are the model's, from what was measured.

    Rounds that were dealt did not follow the plan's rows. For those, give the workers' `usage`.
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
            name = f"{site.name} and its {len(busy)} busy worker(s)"
            links.append(LinkTraffic(name, len(busy) * down, len(busy) * up, site.site_mbit))
            times.append((_link_ms(site, busy), compute_ms, site.name))
    if not times:
        return None
    link_ms, compute_ms, name = max(times, key=lambda found: found[0] + found[1])
    bound = "Links" if link_ms > compute_ms else "Computing"
    sentence = (
        f"{bound} bound this run: in its slowest site, {name}, a round spends about "
        f"{link_ms:.0f} ms on links and {compute_ms:.0f} ms computing."
    )
    return Traffic([link for link in links if link.down_bytes], sentence)


def _as_planned(site: GatewayProfile, planned: Line) -> tuple[list[WorkerProfile], float]:
    """Return a site's busy workers, and how long the busiest computes in a round."""
    loads = {worker["name"]: len(worker["shards"]) for worker in planned["workers"]}
    busy = [worker for worker in site.workers if loads.get(worker.name)]
    return busy, max((loads[w.name] * w.shard_ms + w.jitter_ms for w in busy), default=0)


def _as_used(
    site: GatewayProfile, usage: Line, round_ms: float
) -> tuple[list[WorkerProfile], float]:
    used = {
        w: usage[name] for w in site.workers if (name := device_name(site.name, w.name)) in usage
    }
    count = round(sum(own["asked"] for own in used.values()))
    busy = sorted(used, key=lambda worker: -used[worker]["asked"])[:count]
    return busy, round_ms * max((own["busy"] for own in used.values()), default=0)


def _link_ms(site: GatewayProfile, busy: list[WorkerProfile]) -> float:
    rates = Rates.of(site)
    down_ms = max(rates.uplink_down, len(busy) * rates.site_down)
    up_ms = max(rates.uplink_up, rates.site_up)
    return down_ms + up_ms + 2 * (mean_transfer_ms(site) + max(map(mean_transfer_ms, busy)))
