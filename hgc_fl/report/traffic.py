"""What a round puts on each link under the last plan, and whether links or computing bound it."""

from dataclasses import dataclass

from pydantic import TypeAdapter

from hgc_fl.planning.profile import GatewayProfile, Profile, mean_transfer_ms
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


def traffic(measured: list[Line], plan: Line) -> Traffic | None:
    """The site that takes longest decides. Times are the model's, from what was measured."""
    sites = {site.name: site for site in TypeAdapter(Profile).validate_python(measured)}
    links, times = [], []
    for gateway in plan["gateways"]:
        loads = {w["name"]: len(w["shards"]) for w in gateway["workers"] if w["shards"]}
        if loads and (site := sites.get(gateway["name"])):
            down, up, busy = site.down_bytes, site.up_bytes, len(loads)
            links.append(LinkTraffic(f"server and {site.name}", down, up, site.mbit))
            name = f"{site.name} and its {busy} busy worker(s)"
            links.append(LinkTraffic(name, busy * down, busy * up, site.site_mbit))
            times.append((*_times_ms(site, loads), site.name))
    if not times:
        return None
    link_ms, compute_ms, name = max(times, key=lambda found: found[0] + found[1])
    bound = "Links" if link_ms > compute_ms else "Computing"
    sentence = (
        f"{bound} bound this run: in its slowest site, {name}, a round spends about "
        f"{link_ms:.0f} ms on links and {compute_ms:.0f} ms computing."
    )
    return Traffic([link for link in links if link.down_bytes], sentence)


def _times_ms(site: GatewayProfile, loads: dict[str, int]) -> tuple[float, float]:
    rates, busy = Rates.of(site), [worker for worker in site.workers if worker.name in loads]
    rate_ms = max(rates.uplink_down, len(busy) * rates.site_down) + max(
        rates.uplink_up, rates.site_up
    )
    link_ms = rate_ms + 2 * (mean_transfer_ms(site) + max(map(mean_transfer_ms, busy), default=0))
    compute_ms = max((loads[w.name] * w.shard_ms + w.jitter_ms for w in busy), default=0)
    return link_ms, compute_ms
