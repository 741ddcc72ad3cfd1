"""Trains through seeded faults of every kind, and a killed server, and checks the weights."""

import argparse
import random
import tempfile
from collections import Counter
from pathlib import Path

from hgc_fl.fleet import load_fleet
from rehearsals import faulty, reference
from rehearsals.runs import Run, event_text, fleet_text

GATEWAYS = ("g1", "g2", "g3")
WORKERS = tuple(f"{gateway}/w-{number}" for gateway in GATEWAYS for number in range(1, 5))
BAD_REPLIES = ("nan", "shape", "corrupt", "infinite", "exception")
FAULTS_AND_REPAIRS = (("kill", "restart"), ("freeze", "thaw"))


def script(rng, rounds, each, unreliable):
    """Return events, `each` of every action, that always leave one sound worker reachable."""
    events, back_at = [], {}
    spacing = rounds / (2 * each + 4)

    def expendable(device, number):
        down = {device, *(other for other, until in back_at.items() if until >= number)}
        sound = (worker for worker in WORKERS if worker not in unreliable)
        left = any(not {worker, worker.partition("/")[0]} & down for worker in sound)
        return left and back_at.get(device, 0) < number

    for index in range(2 * each):
        number, (fault, repair) = int(spacing * (index + 1)), FAULTS_AND_REPAIRS[index % 2]
        choices = [device for device in GATEWAYS + WORKERS if expendable(device, number)]
        if index % 10 in (2, 3):  # Two gateways at once are more than a plan has to survive.
            choices = [device for device in choices if device in GATEWAYS] or choices
        device = rng.choice(choices)
        back_at[device] = number + int(spacing * rng.uniform(1.5, 3.5))
        events += [(number, device, fault, {}), (back_at[device], device, repair, {})]
    for _ in range(each):
        timings = {"shard_ms": rng.randint(10, 40), "transfer_ms": rng.randint(1, 30)}
        events.append((rng.randrange(1, rounds), rng.choice(WORKERS), "change", timings))
    return events


def rehearse(folder, seed, rounds, each):
    """Return what happened. Raise `AssertionError` if the weights or the records are wrong."""
    rng = random.Random(seed)
    unreliable = rng.sample(WORKERS, len(BAD_REPLIES))
    misbehaviour = {
        device: (kind, first := rng.randrange(1, rounds // 2), first + rounds // 3)
        for device, kind in zip(unreliable, BAD_REPLIES, strict=True)
    }
    events = script(rng, rounds, each, unreliable)
    tables = f'[training]\ntask = "{faulty.TASK}"\nrounds = {rounds}\nlearning-rate = 0.2'
    timings = "shard-ms = 15, jitter-ms = 10, transfer-ms = 5, failure-rate = 0.2"
    text = fleet_text(3, 4, tables, timings, "transfer-ms = 10\nfailure-rate = 0.2")
    path = folder / "chaos.toml"
    path.write_text(text + "".join(event_text(*event[:3], **event[3]) for event in events))

    run, env = Run(folder / "run"), faulty.environment(misbehaviour)
    with run.running("emulate", path, env=env):
        run.until_round(rounds // 2, 900)
        run.process.kill()
    killed_at = run.done
    run.complete("emulate", path, "--resume", env=env)

    error = reference.distance(run.model, reference.logistic(load_fleet(path)))
    beyond = sum("too few" in plan["reason"] for plan in run.plans)
    assert killed_at < rounds, "the server was killed too late"
    assert [line["round"] for line in run.rounds] == list(range(1, rounds + 1))
    assert beyond, "no fault was beyond the tolerance"
    assert error < 1e-4, f"the weights are off by {error:.1e}"
    return {
        "events": dict(Counter(notice["text"] for notice in run.notices("emulated"))),
        "devices seen to leave": len(run.notices("left")),
        "devices set aside": sorted({notice["device"] for notice in run.notices("fault")}),
        "times beyond the tolerance": beyond,
        "server killed after round": killed_at,
        "relative error": error,
    }


def main():
    parser = argparse.ArgumentParser("python -m rehearsals.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--each", type=int, default=30, help="events of each action")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-chaos-") as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for key, value in rehearse(folder, given.seed, given.rounds, given.each).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
