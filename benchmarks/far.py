"""Rounds and copies over uplinks with a long round trip, from real kits behind `FarLinks`."""

from contextlib import ExitStack, contextmanager

import numpy as np

from benchmarks.bench import Row
from benchmarks.links import APP
from hgc_fl.fleet import load_fleet
from tests.harness.kits import on_loopback, provision, start_device
from tests.harness.relays import FarLinks
from tests.harness.runs import fleet_text

ROUND_TRIPS_S, RATES_MBIT = (0.05, 0.2, 0.3, 0.6), (None, 20)
_ROUNDS, _FIRST_STEADY, _COPIED_MB = 8, 4, 24
_ALLOWED_ROUND_TRIPS = 3
_BULK_BYTES = 1 << 14
"""A relay's reads of this size are data, and smaller ones may be heartbeats."""


@contextmanager
def far_fleet(path, links, *flags):
    """Start a fleet file's devices, with g1 behind `links`, and yield the server's kit."""
    kits = path.with_suffix("")
    provision(path, kits, *flags)
    with links, ExitStack() as devices:
        links.put_before(kits, "g1")
        for device in load_fleet(path).devices:
            devices.enter_context(start_device(kits, device))
        yield kits / "server"


def _run(bench, text, links, *flags, app=()):
    run = bench.new_run()
    with far_fleet(bench.write(f"{run.out.name}-fleet", on_loopback(text)), links, *app) as kit:
        run.complete("serve", kit, *flags)
    if gone := run.notices("left"):
        raise RuntimeError(f"devices were taken for dead: {gone}")
    return run


def _rows(what, measure_s):
    """Yield rows for each link: its times, beside those without delay plus three round trips.

    `measure_s` takes `FarLinks`, and returns seconds by name. The first of them has the target.
    """
    for mbit in RATES_MBIT:
        near, rate = measure_s(FarLinks(0.0, mbit)), f"{mbit} Mbit/s" if mbit else "unlimited"
        for trip_s in ROUND_TRIPS_S:
            for place, (name, seconds) in enumerate(measure_s(FarLinks(trip_s, mbit)).items()):
                link = f"{rate}, {1e3 * trip_s:.0f} ms"
                measure = f"{what}, {link}: {name}, beside {near[name]:.2f} s + 3 round trips"
                allowed_s = near[name] + _ALLOWED_ROUND_TRIPS * trip_s
                yield Row(measure, seconds, allowed_s, "s", None if place else 1)


def far(bench):
    """Measure rounds of 5 MB with one far site of two workers, and partitions of 0.1 s."""

    def rounds_s(links):
        config = f"rounds={_ROUNDS} trained-mb=5 seconds=0.1"
        run = _run(bench, fleet_text(1, 2), links, "--run-config", config, app=("--app", APP))
        return {
            "steady round": run.mean_ms(_FIRST_STEADY) / 1e3,
            "from round 1": run.mean_ms() / 1e3,
        }

    yield from _rows("5 MB", rounds_s)


def far_copying(bench):
    """Measure copying data to a far site from the server, and from a far site to the server."""
    rng, data = np.random.default_rng(0), bench.scratch / "far.npz"
    x = rng.random((1000 * _COPIED_MB, 250), np.float32)
    np.savez(data, x=x, y=rng.integers(3, size=len(x)))
    down = fleet_text(1, 2, f'[training]\ndataset = "{data}"\nrounds = 2')
    up = fleet_text(2, 1, "[training]\nrounds = 2").replace(
        'name = "g1"', f'name = "g1"\ndata = "{data}"\nshare = "fleet"'
    )
    for direction, text in (("down", down), ("up", up)):

        def copying_s(links, direction=direction, text=text):
            _run(bench, text, links)
            bulk = [read for read in links.passed[direction] if read[2] >= _BULK_BYTES]
            return {"first byte to last": bulk[-1][1] - bulk[0][0]}

        yield from _rows(f"Copying {_COPIED_MB} MB {direction}", copying_s)
