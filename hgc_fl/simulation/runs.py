"""Runs one simulated training, and records it in a run folder."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from device_agents.protocol.arrays import Arrays
from hgc_fl.errors import InputError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.python_values import FleetLike, Location, fleet_from, path_from
from hgc_fl.planning.model.profile import Profile
from hgc_fl.planning.planners.comparison import plan_to_simulate
from hgc_fl.planning.planners.schemes import NoPlan
from hgc_fl.records import events
from hgc_fl.records.folder import RunFolder
from hgc_fl.records.record import RunRecord, read_run
from hgc_fl.records.settings import fleet_label, settings_of
from hgc_fl.report.writer import ReportWriter
from hgc_fl.simulation.devices import VirtualDevices
from hgc_fl.simulation.steady import Point, train_virtually
from hgc_fl.training.gradient_method import GradientMethod
from hgc_fl.training.model_size import ModelSize
from hgc_fl.training.problem import Problem
from hgc_fl.training.session import Devices, Folders, Session

_CONDITIONS = {"clock": "virtual"}
_WAIT_S, _ROUND_TIMEOUT_S = 120.0, 3600.0


def simulate(
    fleet: FleetLike = None,
    *,
    out: Location | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> RunRecord:
    """Train on a virtual clock, as `hgc-fl simulate --train` does, and return the finished run.

    `fleet` is a fleet file, a dict of its tables, or None for the built-in fleet. `settings`
    override keys of `[training]` and `[coding]`, as in `scheme="greedy"`. `out` is the run folder
    to write; without it, a temporary one lasts as long as the result does.
    """
    loaded = fleet_from(fleet, settings)
    return simulate_fleet(loaded, problem_to_simulate(loaded), path_from(out, "out"), overwrite)


def needs_agents(fleet: Fleet) -> bool:
    """Return whether the fleet's rounds depend on decisions that the runtime model lacks."""
    return bool(fleet.changes) or fleet.training.quorum < 1


def why_not(fleet: Fleet) -> str:
    """Return why the fleet's scheme cannot be simulated, or "" if it can."""
    if fleet.coding.scheme == "standard-gc" and needs_agents(fleet):
        return f"standard-gc is only a model, which cannot follow {fleet.changes or 'a quorum'}"
    return ""


def problem_to_simulate(fleet: Fleet) -> Problem:
    """Load the fleet's task and dataset, or raise `InputError` if a simulation cannot use them."""
    if fleet.with_data:
        raise InputError(f"{fleet.source}: --train cannot read the devices' data; use `emulate`")
    problem = Problem.of(fleet)
    if problem.job.shards < fleet.shards:
        raise InputError(
            f"{fleet.source}: there are too few samples; set shards = {problem.job.shards}"
        )
    return problem


def simulate_fleet(
    fleet: Fleet,
    problem: Problem,
    out: Path | None,
    overwrite: bool = False,
    size: ModelSize | None = None,
) -> RunRecord:
    """Train `problem` under the fleet's scheme. `size` stands in for that of its model on links."""
    if reason := why_not(fleet):
        raise InputError(f"{fleet.source}: {reason}; choose another scheme")
    size = size or ModelSize.of_model(problem.task, problem.initial)
    profile = size.on_links(fleet.profile(), fleet.coding.bits)
    path = out or Path(tempfile.mkdtemp(prefix="hgc-fl-"))
    try:
        with RunFolder(path, fleet, overwrite=overwrite, can_resume=False) as folder:
            train = _train_with_agents if needs_agents(fleet) else _train_steadily
            train(fleet, problem, profile, Folders(folder, writes_report=bool(out)))
        record = read_run(path)
    except BaseException:
        if not out:
            shutil.rmtree(path, ignore_errors=True)
        raise
    if not out:
        weakref.finalize(record, shutil.rmtree, path, ignore_errors=True)
    return record


def _train_with_agents(fleet: Fleet, problem: Problem, profile: Profile, folders: Folders) -> None:
    """Run the real server, gateways and workers on a virtual clock."""
    truth = fleet
    if not (fleet.timed or fleet.is_retimed):  # The devices count as homogeneous.
        truth = replace(fleet.measured(profile), events=fleet.events)
    sizes = profile[0].down_bytes, profile[0].up_bytes
    with closing(VirtualDevices(truth, problem, *sizes)) as channel:
        devices = Devices(
            lambda _: channel,
            _WAIT_S,
            emulated=True,
            before_round=channel.play,
            carried_bytes=channel.carried_bytes,
            clock=channel.timeline.clock,
            run_job=channel.plan,
            conditions=_CONDITIONS,
        )
        session = Session(fleet, lambda _: None, devices, folders)
        GradientMethod(problem, lambda *_: None).train(channel, session, _ROUND_TIMEOUT_S)


def _train_steadily(fleet: Fleet, problem: Problem, profile: Profile, folders: Folders) -> None:
    """Train under one plan, with the round times of the runtime model."""
    training, coding, folder = fleet.training, fleet.coding, folders.claim(fleet)
    assert folder
    try:
        plan = plan_to_simulate(profile, fleet.shards, fleet.policy(), training.seed)
    except NoPlan as error:
        raise InputError(f"{fleet.source}: {error}") from None
    run = problem.title, coding.scheme, training.rounds, 1, fleet.workers
    conditions = {"fleet": fleet_label(fleet), **_CONDITIONS}
    folder(events.RunStarted(*run, True, settings_of(fleet, None), conditions))
    for note in (*problem.notes, *problem.warnings):
        folder(events.Notice(1, "note", "", note))
    model: Arrays = {}
    points = train_virtually(fleet, problem, plan, profile, lambda _, new: model.update(new))
    try:
        for event in _rounds_of(points, coding.bits):
            folder(event)
    except Exception as error:
        folder(events.RunEnded("failed", str(error)))
        raise
    folder.write_model(model, problem.description(), problem.trained_names)
    folder(ended := events.RunEnded("finished"))
    if folders.writes_report:
        ReportWriter(folder.path)(ended)


def _rounds_of(points: Iterable[Point], bits: int) -> Iterator[events.RoundFinished]:
    """Yield the event of each simulated round."""
    ended_s = 0.0
    for point in points:
        own = {"server": point.metrics} if point.metrics.keys() - {"accuracy"} else {}
        event = events.RoundFinished(
            point.round, point.seconds - ended_s, point.loss, point.accuracy, 1, point.gateways
        )
        yield replace(event, metrics=own, missing=point.missing, bits=bits, bytes=point.bytes)
        ended_s = point.seconds
