"""Trains through seeded faults of every kind, and a killed server, and checks the weights."""

import argparse
import random
import tempfile
from collections import Counter
from itertools import cycle, permutations
from pathlib import Path

from hgc_fl.fleet import load_fleet
from tests.harness import faulty, reference
from tests.harness.runs import Run, event_text, fleet_text

GATEWAYS = ("g1", "g2", "g3")
WORKERS = tuple(f"{gateway}/w-{number}" for gateway in GATEWAYS for number in range(1, 5))
BAD_REPLIES = ("nan", "shape", "corrupt", "infinite", "exception")
FAULTS_AND_REPAIRS = (("kill", "restart"), ("freeze", "thaw"))
MOST_CLOSING_ROUNDS = 240
"""The test fails if the faults of `closing_rules` have not all happened within this many."""


def seeded_events(rng, rounds, each, unreliable):
    """Return the emulation's events, as (round, device, action, timings).

    There are `each` of every action. They always leave a worker reachable that is not one of the
    `unreliable`, which send bad replies.
    """
    events, back_at = [], {}
    spacing = rounds / (2 * each + 4)

    def expendable(device, number):
        """Say whether `device` is up in round `number`, and a sound worker is left without it."""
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


def seeded_lateness(rng, rounds, each, unreliable, events):
    """Return `faulty` rules by worker, for stalls, races and deaths of backup workers.

    Also return the events that restart the dead. A rule goes to a worker that `events` leave up.
    """
    rules, restarts = {}, []

    def is_up(device, number):
        """Say whether `device` is up in round `number`, with no event within three rounds."""
        past = [e for e in events if e[1] == device and e[2] != "change"]
        before = max((e for e in past if e[0] <= number), default=(0, "", "restart"))
        return before[2] in ("restart", "thaw") and all(abs(e[0] - number) > 3 for e in past)

    numbers = rng.sample(range(3, rounds - 3, 4), min(3 * each, (rounds - 6) // 4))
    for index, number in enumerate(numbers):
        sound = [
            w for w in WORKERS if w not in unreliable and is_up(w, number) and is_up(w[:2], number)
        ]
        pairs = [(a, b) for a, b in permutations(sound, 2) if a[:2] == b[:2]]
        if not pairs:
            continue
        late, neighbour = rng.choice(pairs)
        rules.setdefault(late, []).append(("race" if index % 3 == 1 else "stall", number, number))
        if index % 3 == 2:
            rules.setdefault(neighbour, []).append(("die as backup", number, number))
            restarts.append((number + 2, neighbour, "restart", {}))
    return rules, restarts


def closing_rules(rounds):
    """Return rules for the rounds after `rounds`, which go on until each kind of lateness is seen.

    A seeded rule does nothing if its worker happens to be idle in its round, or if the backup task
    goes to another worker than the one that is to die. So here the workers take turns to stall and
    to race, and the first backup worker dies, whichever that is.
    """
    first, last = rounds + 1, rounds + MOST_CLOSING_ROUNDS
    rules = {"g?/w-*": [("die as backup", first, last)]}
    turns = cycle((worker, kind) for worker in WORKERS for kind in ("stall", "race"))
    for number, (worker, kind) in zip(range(first, last + 1), turns, strict=False):
        rules.setdefault(worker, []).append((kind, number, number))
    return rules


def lateness_seen(run, marks):
    """Return the finished rounds in which each kind of lateness happened.

    A round counts only if both a worker's mark and the server's record of backups show it.
    """
    with_backups = {line["round"] for line in run.rounds if line["handed_on"]}
    kinds = ("stall", "race", "finished late", "death")
    return {kind: faulty.marked_rounds(marks, kind) & with_backups for kind in kinds}


def write_scenario(folder, seed, rounds, each):
    """Write a fleet file with seeded events. Return its path, and each device's `faulty` rules."""
    rng = random.Random(seed)
    unreliable = rng.sample(WORKERS, len(BAD_REPLIES))
    bad_replies = {
        device: [(kind, first := rng.randrange(1, rounds // 2), first + rounds // 3)]
        for device, kind in zip(unreliable, BAD_REPLIES, strict=True)
    }
    events = seeded_events(rng, rounds, each, unreliable)
    lateness, restarts = seeded_lateness(rng, rounds, each, unreliable, events)
    rules = closing_rules(rounds)
    for device, own in (bad_replies | lateness).items():
        rules[device] += own

    keys = f"rounds = {rounds + MOST_CLOSING_ROUNDS}\nlearning-rate = 0.2\nshards = 36"
    tables = f'[training]\ntask = "{faulty.TASK}"\n{keys}'
    timings = "shard-ms = 10, jitter-ms = 5, transfer-ms = 5, failure-rate = 0.2"
    text = fleet_text(3, 4, tables, timings, "transfer-ms = 10\nfailure-rate = 0.2")
    text += "".join(event_text(*event[:3], **event[3]) for event in events + restarts)
    (path := folder / "chaos.toml").write_text(text)
    return path, rules


def run_system_test(folder, seed, rounds, each):
    """Run the system test in `folder`, and return what happened, by label.

    The faults are spread over `rounds`, with `each` of every kind, and a few closing rounds follow.
    Raise `AssertionError` if the weights or the records are wrong.
    """
    path, rules = write_scenario(folder, seed, rounds, each)
    (marks := folder / "marks").mkdir()
    run, env = Run(folder / "run"), faulty.environment(rules, marks)

    def closing_faults_seen():
        if run.done <= rounds:
            return False
        seen = lateness_seen(run, marks)
        return all(max(seen[kind], default=0) > rounds for kind in ("stall", "race", "death"))

    with run.running("emulate", path, env=env):
        run.until_round(rounds // 2, 1800)
        run.process.kill()
    killed_at = run.done
    with run.running("emulate", path, "--resume", env=env):
        run.until(closing_faults_seen, "a stall, a race and a backup worker's death", 3600)
        run.stop()

    expected = reference.logistic(load_fleet(path, {"rounds": run.done}))
    error = reference.distance(run.model, expected)
    single_site_plans = sum(len(plan["plan"]["gateways"]) == 1 for plan in run.plans)
    assert killed_at < rounds, "the server was killed too late"
    assert [line["round"] for line in run.rounds] == list(range(1, run.done + 1))
    assert single_site_plans, "two sites were never down at once"
    assert error < 1e-4, f"the weights are off by {error:.1e}"
    seen = lateness_seen(run, marks)
    return {
        "rounds": run.done,
        "events": dict(Counter(notice["text"] for notice in run.notices("emulated"))),
        "stalls": len(seen["stall"]),
        "deaths of backup workers": len(seen["death"]),
        "late replies that raced their backup workers": len(seen["race"]),
        "of those, finished before they were cancelled": len(seen["finished late"]),
        "rounds with backups": sum(bool(line["handed_on"]) for line in run.rounds),
        "devices seen to leave": len(run.notices("left")),
        "devices quarantined": sorted({notice["device"] for notice in run.notices("fault")}),
        "plans for a single site": single_site_plans,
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
        for key, value in run_system_test(folder, given.seed, given.rounds, given.each).items():
            print(f"{key}: {value}")


if __name__ == "__main__":
    main()
