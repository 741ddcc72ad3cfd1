"""What `emulate` and `serve` have in common: load the work, run it, and say how it went."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from dataclasses import replace
from functools import partial
from typing import Any

from device_agents.compute.app_project import AppProject
from device_agents.kit.manifest import some
from device_agents.protocol.names import list_devices
from device_agents.wording import for_count, plural
from hgc_fl import launch
from hgc_fl.cli.layout import Column, table_lines, terminal_width
from hgc_fl.cli.options import Overrides, print_json, say
from hgc_fl.emulation.capacity import Workload, require_room
from hgc_fl.errors import InputError, RunError
from hgc_fl.fleet import Fleet
from hgc_fl.fleet.reading import override
from hgc_fl.flower.removed_names import old_flower_advice
from hgc_fl.projects import fleet_for
from hgc_fl.provisioning.server_kit import ServerKit
from hgc_fl.records.events import Event, Observer, RunStarted
from hgc_fl.records.history import ROUNDS, History, Line, read_lines
from hgc_fl.records.lines import figures_line, printable, scheme_label
from hgc_fl.records.scores import BASELINE, columns_of, figure, heading_of
from hgc_fl.records.target import Target
from hgc_fl.training.problem import Problem
from hgc_fl.training.session import Session

RunConfig = Sequence[str] | Mapping[str, Any]
"""The arguments of `--run-config`, or the keys and values that they set."""

_NOT_FOR_APPS = (
    *("task", "dataset", "data_dir", "non_iid", "dirichlet", "batch_size"),
    *("rounds", "learning_rate", "momentum", "evaluate_every"),
    *("label", "label_type", "features", "decimal", "standardize", "pixels", "image_size"),
    *("optimizer", "weight_decay", "clip_norm", "schedule", "warmup_rounds", "initial_model"),
    *("window", "horizon", "test_fraction"),
)
"""The settings of gradient training whose flags are refused beside `--app`."""


_MOST_SCORE_ROWS, _MOST_SCORE_COLUMNS = 12, 5
_INEXACT_ROUNDS = {
    "partial_rounds": "partial",
    "stale_rounds": "stale",
    "smaller_batch_rounds": "with smaller batches",
}
"""The summary's counts of inexact rounds, and what the last line calls them."""


def closing_line(summaries: Sequence[Line]) -> str:
    """Say what a command's finished runs did, and what made them inexact.

    There are several if an app has started several strategies. The accuracy is the latest.
    """
    last, restarted = summaries[-1], {k for own in summaries for k in own["restarted_clients"]}
    totals = {
        key: sum(own[key] for own in summaries) for key in ("rounds", "seconds", *_INEXACT_ROUNDS)
    }
    bits = min(own["bits"] for own in summaries)
    scheme = scheme_label(last["scheme"], bits, last["settings"].get("quorum", 1))
    counts = [f"{totals[key]} {kind}" for key, kind in _INEXACT_ROUNDS.items() if totals[key]]
    of_which = f", of which {' and '.join(counts)}," if counts else ""
    trainings = f"{len(summaries)} trainings with " if summaries[1:] else ""
    scores = [own["accuracy"] for own in summaries if own["accuracy"] is not None]
    accuracy = f", accuracy {scores[-1]:.2%}" if scores else ""
    text = f"Finished {trainings}{plural(totals['rounds'], 'round')} of {scheme}{of_which} "
    errors = {k: v for k, v in last["metrics"].items() if k in ("rmse", f"{BASELINE}rmse")}
    score = accuracy or (f", {figures_line(errors)}" if "rmse" in errors else "")
    text += f"in {totals['seconds']:.1f} s{score}."
    if last["untested"]:
        text += f" The last test is without {list_devices(last['untested'])}."
    if restarted:
        memory = for_count(len(restarted), "its memory", "their memory")
        text += f" Not exact: {plural(len(restarted), 'client')} started again and lost {memory}."
    return text


def score_lines(by_device: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Return a table of the scores of the worst devices."""
    names = columns_of(by_device.values())[:_MOST_SCORE_COLUMNS]
    columns = [Column("Worst first"), *(Column(printable(heading_of(n)), True) for n in names)]
    rows = [[printable(d), *(figure(own.get(n)) for n in names)] for d, own in by_device.items()]
    lines = table_lines(columns, rows[:_MOST_SCORE_ROWS], terminal_width())
    more = len(rows) - _MOST_SCORE_ROWS
    return [*lines, f"and {more} more in the report"] if more > 0 else lines


def serve_kit(
    kit: ServerKit,
    project: AppProject | None,
    changed: Sequence[str],
    options: launch.Options,
    run_config: RunConfig,
    overrides: Overrides,
    json: bool = False,
) -> None:
    """Train on the devices of the server's `kit`, after a warning of any `changed` sources."""
    if changed:
        say(
            f"warning: the source has changed since it was provisioned ({some(changed)}), but the "
            "devices still run the code in their kits; deploy or provision again"
        )
    command = TrainingCommand(kit.fleet, options, project, run_config, overrides)
    kit = replace(kit, folder=kit.folder.absolute(), fleet=command.fleet)
    command.run(launch.deployed(kit, command.problem, command.options), json)


class TrainingCommand:
    """One `emulate` or `serve`: the work to train, and the settings to train it with.

    The constructor loads the work and checks the input, so that a mistake is found before any
    device is started. The `fleet` that it is given has all `overrides` applied but `rounds`,
    which a resumed run may take from its folder.
    """

    def __init__(
        self,
        fleet: Fleet,
        options: launch.Options,
        app: AppProject | None,
        run_config: RunConfig,
        overrides: Overrides,
        emulated: bool = False,
    ) -> None:
        assert options.out
        self.fleet, self.options = fleet, options
        self.work: Problem | AppProject | None
        if emulated:
            require_room(fleet, Workload(0))
        if app is None:
            if run_config:
                raise InputError("--run-config is for a Flower app; add --app DIR")
            self._target = Target(options.out, {"rounds": fleet.training.rounds})
            rounds = overrides.get("rounds") or self._resumed_rounds().get("rounds")
            self.fleet = override(fleet, {"rounds": rounds})
            self._asked = {"rounds": self.fleet.training.rounds}
            self.work = None if fleet.with_data else Problem.of(self.fleet)
            return
        for name in _NOT_FOR_APPS:
            if overrides.get(name) is not None:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"{flag} does not reach a Flower app; use --run-config")
        from hgc_fl.flower.hosting import load_server_app, read_run_config, run_config_of

        self.work = app
        self._target = Target(options.out.absolute(), self.work.config)
        if app.server_script:
            self._configure_scripts(app, run_config)
            return
        as_started = replace(self.work, config={**self.work.config, **self._resumed_rounds()})
        given = run_config if isinstance(run_config, Mapping) else read_run_config(run_config)
        self._asked = run_config_of(as_started, given)
        self.options = replace(options, run_config=self._asked)
        with redirect_stdout(sys.stderr):
            self._server_app = load_server_app(self.work)

    def _configure_scripts(self, project: AppProject, run_config: RunConfig) -> None:
        """Set the run up for a project of scripts, whose partitions by default stay in place."""
        assert self.options.out
        if run_config:
            raise InputError("--run-config is for an app; give a script its own arguments")
        self.fleet = fleet_for(project, self.fleet)
        if self.fleet.training.move_partitions is None:
            self.fleet = override(self.fleet, {"move_partitions": False})
        # The server's script runs in its own folder. A resumed run compares the clients' command.
        out = self.options.out.absolute()
        config = {"client": "; ".join(map(shlex.join, project.client_scripts))}
        server = {"server": shlex.join(project.server_script)}
        self.options = replace(self.options, out=out, run_config=config, conditions=server)
        self._asked = {}

    def _resumed_rounds(self) -> dict[str, int]:
        """Return the rounds that the interrupted command asked for, by key, when resuming."""
        return self._target.recall() if self.options.resume else {}

    @property
    def problem(self) -> Problem | None:
        """The loaded problem of gradient training. None for an app, or for data on the devices."""
        return self.work if isinstance(self.work, Problem) else None

    def run(self, surroundings: AbstractContextManager[Session], json: bool) -> None:
        """Train in the session that `surroundings` opens, and print how the run ended."""
        out = self.options.out
        assert out
        folder = None
        try:
            with surroundings as session, redirect_stdout(sys.stderr if json else sys.stdout):
                folder = session.folders.out
                self._train(replace(session, observer=partial(self._observe, session.observer)))
        except (RunError, KeyboardInterrupt) as error:
            if (out / "checkpoint.npz").exists() and read_lines(out / ROUNDS):
                saved = (
                    "model and checkpoint are" if folder and folder.has_model else "checkpoint is"
                )
                say(f"The last good {saved} in {out}; add --resume to go on.")
            if isinstance(error, RunError) and (advice := old_flower_advice(str(error))):
                raise RunError(f"{error}; {advice}") from error
            raise
        if not (out / "summary.json").exists():
            say("Finished. The ServerApp sent no message to any node.")
            return
        assert session.folders.out
        summaries = [History.read(path).summary() for path in session.folders.out.paths]
        if summaries[-1]["tested_round"] and summaries[-1]["by_device"]:
            say("\n".join(score_lines(summaries[-1]["by_device"])))
        say(f"{closing_line(summaries)} See {out / 'report.html'}")
        if json:
            print_json(summaries[0])

    def _observe(self, view: Observer, event: Event) -> None:
        """Pass `event` to `view`, and save the asked rounds once the run has started.

        A command that is refused before that leaves the folder's `target.json` as it was.
        """
        if isinstance(event, RunStarted):
            self._target.keep(self._asked)
        view(event)

    def _train(self, session: Session) -> None:
        """Run gradient training, the ServerApp or the server's script to its end."""
        # Flower takes a second to import, in which the devices are already starting.
        from hgc_fl.flower.coded_descent import CodedDescent
        from hgc_fl.flower.grid import MqttGrid, federation_of, serving
        from hgc_fl.flower.hosting import run_app
        from hgc_fl.flower.server_script import run_script

        if not isinstance(self.work, AppProject):
            CodedDescent().start(MqttGrid(session))
            return
        with serving(MqttGrid(session)) as grid:
            if self.work.server_script:
                run_script(self.work, grid)
            else:
                run_app(self._server_app, grid, session.run_config)
        if not self.work.server_script:  # Each `start_server` has checked its own.
            federation_of(grid).partitions.require_results()
