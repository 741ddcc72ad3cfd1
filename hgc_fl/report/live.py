"""The live terminal view. Everything from a device is `Text`, so it is never read as markup."""

from collections import Counter, deque
from collections.abc import Mapping
from datetime import timedelta
from statistics import fmean
from typing import Any

from rich.cells import cell_len
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from device_agents.protocol.names import device_name, gateway_of, worker_of
from device_agents.wording import plural
from hgc_fl.records import events
from hgc_fl.records.lines import (
    backups_line,
    batches_line,
    figures_line,
    line_for,
    metrics_line,
    partial_line,
    printable,
    scheme_label,
    stale_line,
    unevaluated_line,
)
from hgc_fl.records.readings import Values, causes, explanation, power_draw
from hgc_fl.records.scores import DeviceMetrics
from hgc_fl.report.headers import is_more_than_query, may_be_query

_MARKS = {
    "used": ("●", "green"),
    "late": ("◐", "yellow"),
    "idle": ("·", "bright_black"),
    "dead": ("✖", "red"),
    "stale": ("○", "magenta"),
}
_MOST_STRAINED_ROWS = 3
_MOST_SCORE_ROWS = 8
_MOST_NAME_COLUMNS = 24
"""The workers of a gateway with a longer name go on the next line."""


class LiveView:
    """An observer that keeps a panel of the run's current state, and prints notices above it.

    The panel of a run stays on the screen when the run ends. That of a mere query beside a
    strategy is erased: see `headers.py`.
    """

    def __init__(self, console: Console) -> None:
        self._console = console
        self._live: Live | None = None
        self._started: events.RunStarted | None = None
        self._round: events.RoundFinished | None = None
        self._recent_round_s: deque[float] = deque(maxlen=30)
        self._accuracy: float | None = None
        self._by_source: dict[str, Mapping[str, Any]] = {}
        self._devices, self._worst = DeviceMetrics(), dict[str, dict[str, Any]]()
        """The latest metrics of the fleet, and of each device."""
        self._absent: frozenset[str] = frozenset()
        self._plan = self._waiting = ""
        self._totals: Counter[str] = Counter()
        self._readings: dict[str, Values] = {}
        self._unstrained: dict[str, Values] = {}
        """Each device's latest reading, and its latest without strain."""
        self._may_be_query = False
        self._panel_kept = False
        """Whether an earlier run's panel is on the screen."""

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.RunStarted():
                self._started, self._round, self._accuracy = event, None, None
                self._may_be_query = may_be_query(event)
                self._by_source, self._devices, self._worst = {}, DeviceMetrics(), {}
                self._totals.clear()
                self._recent_round_s.clear()
                self._live = Live(
                    console=self._console, get_renderable=self.render, redirect_stdout=False
                )
                self._live.start()
            case events.RoundFinished():
                self._round, self._waiting = event, ""
                self._may_be_query &= not is_more_than_query(event)
                self._recent_round_s.append(event.seconds)
                self._totals.update(used=event.used, computed=event.computed)
                self._totals.update(handed_on=event.handed_on, partial=event.partial)
                self._totals.update(stale=bool(event.stale), batches=bool(event.batches))
                self._accuracy = self._accuracy if event.accuracy is None else event.accuracy
                self._by_source = self._by_source | dict(event.metrics)
            case events.Scored():
                fleet = {event.source: event.metrics} if event.metrics else {}
                self._by_source = self._by_source | fleet
                self._devices.add(event.source, event.by_device)
                self._worst = self._devices.worst_first()
            case events.Presence():
                self._absent = event.absent
            case events.Sensed():
                line = {"device": event.device, "round": event.round, **event.values}
                self._readings[event.device] = line
                if not causes(line):
                    self._unstrained[event.device] = line
            case events.Waiting() if not self._live:
                self._console.print(Text(line_for(event), "yellow"))
            case events.Waiting():
                self._waiting = line_for(event)
            case events.PlanAdopted():
                self._plan = line_for(event)
            case events.Notice():
                style = "dim" if event.kind in ("emulated", "joined", "note") else "yellow"
                self._console.print(Text(line_for(event), style))
            case events.RunEnded():
                self._stop(erase=self._may_be_query)

    def close(self) -> None:
        """Stop updating, and leave a panel on the screen: a query's, if there was nothing else."""
        self._stop(erase=False)
        if self._started and not self._panel_kept:
            self._console.print(self.render())
            self._panel_kept = True

    def _stop(self, erase: bool) -> None:
        if self._live:
            self._live.transient = erase
            self._live.stop()
            self._panel_kept |= not erase
        self._live = None

    def render(self) -> RenderableType:
        """Return the panel. The tree of devices gets the lines that the other parts leave."""
        if not (started := self._started):
            return Text()
        title = f"{started.title}, {scheme_label(started.scheme, started.bits, started.quorum)}"
        above = [
            Text(printable(f"then {title}" if self._panel_kept else title), "bold"),
            self._progress(started),
            self._metrics(),
            *self._scores(),
            self._backups(),
            *self._quorum(),
        ]
        below = [
            _legend(started),
            *self._strained(),
            Text(self._plan, "cyan"),
            Text(self._waiting, "yellow"),
        ]
        taken = len(self._console.render_lines(Group(*above, *below)))
        return Group(*above, *self._tree(started, self._console.height - taken - 1), *below)

    def _progress(self, started: events.RunStarted) -> RenderableType:
        """Return the round, with a bar and the time left if the run's length is known."""
        done = self._round.round if self._round else started.first_round - 1
        if not started.rounds:
            return Text(f"round {done}")
        text = f"round {done}/{started.rounds}"
        if seconds := list(self._recent_round_s):
            text += f", {timedelta(seconds=round(fmean(seconds) * (started.rounds - done)))} left"
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(started.rounds, done, width=min(40, self._console.width // 3)), text
        )
        return row

    def _metrics(self) -> Text:
        """Return the latest metrics, and the mean time and energy of a round."""
        parts = []
        by_source = self._by_source
        if self._round and not by_source.keys() & {"train", "evaluate"}:
            parts += [] if self._round.loss is None else [f"loss {self._round.loss:.4f}"]
            if self._accuracy is not None and "server" not in by_source:
                parts.append(f"accuracy {self._accuracy:.1%}")
        parts += [metrics_line(by_source)] if by_source else []
        if seconds := list(self._recent_round_s):
            parts.append(f"{1e3 * fmean(seconds):.0f} ms a round")
            if power := power_draw(self._present_readings()):
                parts.append(power.sentence(fmean(seconds)))
        return Text("   ".join(parts))

    def _scores(self) -> list[Text]:
        """Return a row for each of the devices with the worst scores."""
        worst, rows = self._worst, []
        most = max(1, min(_MOST_SCORE_ROWS, self._console.height // 6))
        for device, metrics in list(worst.items())[:most]:
            shown = {k: v for k, v in metrics.items() if k.rpartition("/")[2] != "examples"}
            rows.append(f"  {printable(device)}: {figures_line(shown)}")
        if len(worst) > most:
            rows[-1] = f"  and {len(worst) - most + 1} more"
        return [Text(row, "dim", no_wrap=True, overflow="ellipsis") for row in rows]

    def _backups(self) -> Text:
        """Return the run's totals of backups, redundant work and partial rounds."""
        totals, text = self._totals, Text()
        if self._round and totals["used"]:
            redundant = max(totals["computed"] / totals["used"] - 1, 0.0)
            text.append(f"{backups_line(totals['handed_on'])} ({self._round.handed_on} this round)")
            text.append(f"   {redundant:.0%} redundant work")
        if self._round and totals["partial"]:
            now = f"; this one is {partial_line(self._round)}" if self._round.partial else ""
            text.append(f"\n{plural(totals['partial'], 'partial round')}{now}", "yellow")
        return text

    def _quorum(self) -> list[Text]:
        """Return the run's totals of stale rounds and smaller batches, and this round's devices."""
        if not (latest := self._round):
            return []
        rows = []
        if count := self._totals["stale"]:
            now = f"; this one is {stale_line(latest)}" if latest.stale else ""
            rows.append(f"{plural(count, 'stale round')}{now}")
        if count := self._totals["batches"]:
            now = f"; in this one {batches_line(latest)}" if latest.batches else ""
            rows.append(f"{plural(count, 'round')} with smaller batches{now}")
        if latest.unevaluated:
            rows.append(f"this round was {unevaluated_line(latest)}")
        return [Text(row, "magenta") for row in rows]

    def _present_readings(self) -> list[Values]:
        """Return the latest reading of each device that is not absent."""
        readings = self._readings.copy()  # Events come from another thread.
        return [line for device, line in readings.items() if device not in self._absent]

    def _strained(self) -> list[Text]:
        """Return a row for each of the slowest devices that are throttled or short of memory."""
        strained = [line for line in self._present_readings() if causes(line)]
        strained.sort(key=lambda line: -line.get("shard_ms", 0))
        rows = []
        for line in strained[:_MOST_STRAINED_ROWS]:
            before = self._unstrained.get(line["device"])
            rows.append(f"{line['device']}: {explanation([line], [before] if before else [])}")
        if len(strained) > _MOST_STRAINED_ROWS:
            rows[-1] = (
                f"{len(strained) - len(rows) + 1} more devices are throttled or short of memory"
            )
        return [Text(printable(row), "yellow") for row in rows]

    def _tree(self, started: events.RunStarted, most_lines: int) -> list[Text]:
        """Return the lines that show each gateway with its workers.

        If not all sites fit into `most_lines`, dead gateways come first, and the rest are counted.
        """
        states, ages = self._states(started), self._round.stale if self._round else {}
        labels = {device: _label(device, ages) for device in states}
        widths = [cell_len(labels[gateway]) for gateway in started.workers]
        name_width = max((w for w in widths if w <= _MOST_NAME_COLUMNS), default=0)
        indent = len("├─ ● ") + name_width + 1
        gateways = list(started.workers)
        if len(gateways) + sum(width > name_width for width in widths) > most_lines:
            gateways.sort(key=lambda gateway: states[gateway] != "dead")
        lines: list[Text] = []
        for shown, gateway in enumerate(gateways):
            is_last, own_line = shown == len(gateways) - 1, cell_len(labels[gateway]) > name_width
            needed = 1 + own_line + (not is_last)  # One line is kept for the count of the rest.
            if shown and len(lines) + needed > most_lines:
                lines.append(Text(f"└─ {plural(len(gateways) - shown, 'more site')}"))
                break
            line = Text("└─ " if is_last else "├─ ") + _marked(states[gateway], labels[gateway])
            if own_line:
                lines.append(line)
                line = Text("" if is_last else "│")
            line.pad_right(indent - line.cell_len)
            devices = (device_name(gateway, name) for name in started.workers[gateway])
            workers = {labels[device]: states[device] for device in devices}
            lines.append(line + _workers_cell(workers, self._console.width - indent))
        return lines

    def _states(self, started: events.RunStarted) -> dict[str, str]:
        """Return each device's state in the latest round, as a key of `_MARKS`."""
        used = {*self._round.gateways, *self._round.workers} if self._round else set()
        asked = set(self._round.asked if self._round else ())
        asked |= set(map(gateway_of, asked))
        stale = self._round.stale if self._round else {}

        def state(device: str) -> str:
            if device in self._absent or gateway_of(device) in self._absent:
                return "dead"
            if device in stale:
                return "stale"
            return "used" if device in used else "late" if device in asked else "idle"

        sites = started.workers.items()
        devices = (device_name(g, worker) for g, workers in sites for worker in ("", *workers))
        return {device: state(device) for device in devices}


def _legend(started: events.RunStarted) -> Text:
    """Return the meaning of each mark that the run can show."""
    entries = [_marked(state, state) for state in _MARKS if state != "stale"]
    if started.quorum < 1:
        entries.append(_marked("stale", "stale (age in rounds)"))
    return Text("  ").join(entries)


def _label(device: str, ages: Mapping[str, int]) -> str:
    """Return a device's name within its site, followed by its age if it is stale."""
    name = worker_of(device) or device
    return f"{name} ({ages[device]})" if device in ages else name


def _marked(state: str, name: str = "") -> Text:
    """Return the coloured mark of a state, followed by `name`."""
    mark, style = _MARKS[state]
    return Text(f"{mark} {printable(name)}".rstrip(), style)


def _workers_cell(states: dict[str, str], width: int) -> Text:
    """Show a site's workers by name if that fits `width`, else as marks, else as counts."""
    cell = Text("  ").join(_marked(state, name) for name, state in states.items())
    if cell.cell_len > width:
        cell = Text(" " if 2 * len(states) <= width else "").join(map(_marked, states.values()))
    if cell.cell_len > width:
        counts = Counter(states.values())
        shown = (state for state in _MARKS if counts[state] or state != "stale")
        cell = Text("  ").join(Text(f"{counts[s]} {s}", _MARKS[s][1]) for s in shown)
    return cell
