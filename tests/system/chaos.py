"""Trains through seeded faults of every kind, and a killed server, and checks the weights."""

import argparse
import random
import re
import tempfile
from collections import Counter
from itertools import permutations
from pathlib import Path

from hgc_fl.fleet import load_fleet
from tests.harness import faulty, reference
from tests.harness.runs import Run, event_text, fleet_text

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
        number = int(spacing * (index + 1 - (index % 10 == 1)))
        fault, repair = FAULTS_AND_REPAIRS[index % 2]
        choices = [device for device in GATEWAYS + WORKERS if expendable(device, number)]
        if index % 10 in (0, 1):  # Two gateways at once are more than a plan has to survive.
            choices = [device for device in choices if device in GATEWAYS] or choices
        device = rng.choice(choices)
        back_at[device] = number + int(spacing * rng.uniform(1.5, 3.5))
        events += [(number, device, fault, {}), (back_at[device], device, repair, {})]
    for _ in range(each):
        timings = {"shard_ms": rng.randint(6, 16), "transfer_ms": rng.randint(1, 12)}
        events.append((rng.randrange(1, rounds), rng.choice(WORKERS), "change", timings))
    return events


def lateness(rng, rounds, each, unreliable, events):
    """Return rules for stalls, races and deaths of stand-ins, and the restarts after those."""
    rules, restarts = {}, []

    def up(device, number):
        past = [e for e in events if e[1] == device and e[2] != "change"]
        before = max((e for e in past if e[0] <= number), default=(0, "", "restart"))
        return before[2] in ("restart", "thaw") and all(abs(e[0] - number) > 3 for e in past)

    numbers = rng.sample(range(3, rounds - 3, 4), min(3 * each, (rounds - 6) // 4))
    for index, number in enumerate(numbers):
        sound = [w for w in WORKERS if w not in unreliable and up(w, number) and up(w[:2], number)]
        pairs = [(a, b) for a, b in permutations(sound, 2) if a[:2] == b[:2]]
        if not pairs:
            continue
        late, neighbour = rng.choice(pairs)
        rules.setdefault(late, []).append(("race" if index % 3 == 1 else "stall", number, number))
        if index % 3 == 2:
            rules.setdefault(neighbour, []).append(("die standing in", number, number))
            restarts.append((number + 2, neighbour, "restart", {}))
    return rules, restarts


def rehearse(folder, seed, rounds, each):
    """Return what happened. Raise `AssertionError` if the weights or the records are wrong."""
    rng = random.Random(seed)
    unreliable = rng.sample(WORKERS, len(BAD_REPLIES))
    misbehaviour = {
        device: (kind, first := rng.randrange(1, rounds // 2), first + rounds // 3)
        for device, kind in zip(unreliable, BAD_REPLIES, strict=True)
    }
    events = script(rng, rounds, each, unreliable)
    rules, restarts = lateness(rng, rounds, each, unreliable, events)
    misbehaviour, events = misbehaviour | rules, events + restarts
    tables = (
        f'[training]\ntask = "{faulty.TASK}"\nrounds = {rounds}\nlearning-rate = 0.2\nshards = 36'
    )
    timings = "shard-ms = 10, jitter-ms = 5, transfer-ms = 5, failure-rate = 0.2"
    text = fleet_text(3, 4, tables, timings, "transfer-ms = 10\nfailure-rate = 0.2")
    path = folder / "chaos.toml"
    path.write_text(text + "".join(event_text(*event[:3], **event[3]) for event in events))

    (stand_ins := folder / "stand-ins").mkdir()
    run, env = Run(folder / "run"), faulty.environment(misbehaviour, stand_ins)
    with run.running("emulate", path, env=env):
        run.until_round(rounds // 2, 900)
        run.process.kill()
    killed_at = run.done
    run.complete("emulate", path, "--resume", env=env)

    error = reference.distance(run.model, reference.logistic(load_fleet(path)))
    beyond = sum("to 0 gateway(s)" in notice["text"] for notice in run.notices("warning"))
    assert killed_at < rounds, "the server was killed too late"
    assert [line["round"] for line in run.rounds] == list(range(1, rounds + 1))
    assert beyond, "two sites were never down at once"
    assert error < 1e-4, f"the weights are off by {error:.1e}"
    logs = "".join(log.read_text() for log in (run.out / "logs").glob("g*/w-*.log"))
    handed_on = {line["round"] for line in run.rounds if line["handed_on"]}

    def logged(words):
        return {int(number) for number in re.findall(rf"{words} in round (\d+)", logs)}

    return {
        "events": dict(Counter(notice["text"] for notice in run.notices("emulated"))),
        "stalls": len(logged("stall")),
        "deaths while standing in": logs.count("died while standing in"),
        "late replies that raced their pieces": len(logged("race") & handed_on),
        "of those, finished before they were cancelled": len(logged("finished late") & handed_on),
        "rounds in which work was handed on": len(handed_on),
        "devices seen to leave": len(run.notices("left")),
        "devices set aside": sorted({notice["device"] for notice in run.notices("fault")}),
        "plans for a single site": beyond,
        "server killed after round": killed_at,
        "relative error": error,
    }


def main():
    parser = argparse.ArgumentParser("python -m tests.system.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--each", type=int, default=60, help="events of each action")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="hgc-chaos-") as scratch:
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for key, value in rehearse(folder, given.seed, given.rounds, given.each).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
