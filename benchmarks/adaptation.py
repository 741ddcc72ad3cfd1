"""How well a run finds the fleet's timings by itself, and follows them when they change."""

from benchmarks.bench import PAPER_MNIST, Row
from hgc_fl.fleet import load_fleet
from hgc_fl.planning.planners.schemes import make_plan
from tests.harness.runs import event_text

_SLOWED_AT = 40


def cold_start(bench):
    """Measure how well a run that is given no timings finds them, and what its rounds take."""
    for scheme in ("auto", "jncss"):
        flags = ("--scheme", scheme, "--rounds", 150, "--cold-start")
        cold, told = bench.emulate(PAPER_MNIST, *bench.mnist, *flags), bench.paper_run(scheme)
        measured = _devices(load_fleet(cold.out / "profile.toml"))
        pairs = list(zip(measured, _devices(bench.paper_fleet()), strict=True))
        wrong = sum(not _close(*pair) for pair in pairs)
        yield Row(f"Devices measured wrongly, `{scheme}`, of all", wrong, len(pairs), "", 0.1)
        yield Row(
            f"Rounds 101 to 150 from a cold start, `{scheme}`, beside a run told the truth",
            cold.mean_ms(101, 150),
            told.mean_ms(101, 150),
            "ms",
            1.15,
        )


def slowdown(bench):
    """Measure the rounds after a site's strong workers slow down, beside the best new plan."""
    change = event_text(_SLOWED_AT, "edge-1/strong-*", "change", shard_ms=80)
    text = PAPER_MNIST.read_text()
    path = bench.write("slowed", text + change)
    after = load_fleet(bench.write("after", text.replace("shard-ms = 10", "shard-ms = 80", 1)))
    for scheme in ("auto", "jncss"):
        run = bench.emulate(path, *bench.mnist, "--scheme", scheme, "--rounds", _SLOWED_AT + 100)
        policy = bench.paper_fleet(scheme=scheme).policy()
        yield Row(
            f"From 40 rounds after a site slows 8 times, `{scheme}`, beside the best new plan",
            run.mean_ms(_SLOWED_AT + 40),
            make_plan(after.profile(), after.shards, policy).mean_round_ms,
            "ms",
            1.2,
        )


def steadiness(bench):
    """Count the changes of plan in a fleet whose timings do not change."""
    for scheme in ("auto", "jncss"):
        changes = sum(plan["round"] > 50 for plan in bench.paper_run(scheme).plans)
        yield Row(
            f"New plans in 200 steady rounds, `{scheme}`, of those allowed", changes, 2, "", 1
        )


def _devices(fleet):
    return [device for gateway in fleet.profile() for device in (gateway, *gateway.workers)]


def _close(measured, true):
    """Say whether a device's measured timings are close enough to its true ones."""
    times = [key for key in ("shard_ms", "transfer_ms") if hasattr(true, key)]
    return abs(measured.failure_rate - true.failure_rate) <= 0.15 and all(
        abs(getattr(measured, key) / getattr(true, key) - 1) <= 0.25 for key in times
    )
