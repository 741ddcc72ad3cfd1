"""The live terminal view. Everything from a device is `Text`, so it is never read as markup."""

from collections import Counter, deque
from datetime import timedelta
from statistics import fmean

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from device_agents.protocol.names import device_name, gateway_of
from hgc_fl.records import events
from hgc_fl.records.lines import line_for, metrics_line, partial_line, printable, scheme_label
from hgc_fl.records.readings import Values, causes, explanation, power_draw

_MARKS = {
    "used": ("●", "green"),
    "late": ("◐", "yellow"),
    "idle": ("·", "bright_black"),
    "dead": ("✖", "red"),
}
_OTHER_ROWS = 10
_STRAINED_ROWS = 3


class LiveView:
    """Notices scroll by above a panel that shows the present."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._live: Live | None = None
        self._started: events.RunStarted | None = None
        self._round: events.RoundFinished | None = None
        self._seconds: deque[float] = deque(maxlen=30)
        self._accuracy: float | None = None
        self._absent: frozenset[str] = frozenset()
        self._plan = self._waiting = ""
        self._totals: Counter[str] = Counter()
        self._readings: dict[str, Values] = {}
        self._at_ease: dict[str, Values] = {}
        """Each device's latest reading, and its latest without strain."""

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.RunStarted():
                self._started, self._round = event, None
                self._totals.clear()
                self._live = Live(
                    console=self._console, get_renderable=self.render, redirect_stdout=False
                )
                self._live.start()
            case events.RoundFinished():
                self._round, self._waiting = event, ""
                self._seconds.append(event.seconds)
                self._totals.update(used=event.used, computed=event.computed)
                self._totals.update(handed_on=event.handed_on, partial=event.partial)
                self._accuracy = self._accuracy if event.accuracy is None else event.accuracy
            case events.Presence():
                self._absent = event.absent
            case events.Sensed():
                line = {"device": event.device, "round": event.round, **event.values}
                self._readings[event.device] = line
                if not causes(line):
                    self._at_ease[event.device] = line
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
                self.close()

    def close(self) -> None:
        if self._live:
            self._live.stop()
        self._live = None

    def render(self) -> RenderableType:
        if not (started := self._started):
            return Text()
        legend = Text("  ").join(
            Text(f"{m} {state}", style) for state, (m, style) in _MARKS.items()
        )
        strained = self._strained()
        return Group(
            Text(
                printable(f"{started.title}, {scheme_label(started.scheme, started.bits)}"), "bold"
            ),
            self._progress(started),
            self._figures(),
            self._work(),
            self._tree(started, _OTHER_ROWS + len(strained)),
            legend,
            *strained,
            Text(self._plan, "cyan"),
            Text(self._waiting, "yellow"),
        )

    def _progress(self, started: events.RunStarted) -> RenderableType:
        done = self._round.round if self._round else started.first_round - 1
        if not started.rounds:
            return Text(f"round {done}")
        text = f"round {done}/{started.rounds}"
        if seconds := list(self._seconds):
            text += f", {timedelta(seconds=round(fmean(seconds) * (started.rounds - done)))} left"
        row = Table.grid(padding=(0, 1))
        row.add_row(
            ProgressBar(started.rounds, done, width=min(40, self._console.width // 3)), text
        )
        return row

    def _figures(self) -> Text:
        parts = []
        if self._round and self._round.metrics:
            parts.append(metrics_line(self._round))
        elif self._round:
            parts += [] if self._round.loss is None else [f"loss {self._round.loss:.4f}"]
            parts += [] if self._accuracy is None else [f"accuracy {self._accuracy:.1%}"]
        if seconds := list(self._seconds):
            parts.append(f"{1e3 * fmean(seconds):.0f} ms a round")
            if power := power_draw(self._present_readings()):
                parts.append(power.sentence(fmean(seconds)))
        return Text("   ".join(parts))

    def _work(self) -> Text:
        totals, text = self._totals, Text()
        if self._round and totals["used"]:
            again = max(totals["computed"] / totals["used"] - 1, 0.0)
            text.append(f"{totals['handed_on']} shards handed on ({self._round.handed_on} now)")
            text.append(f"   {again:.0%} computed twice")
        if self._round and totals["partial"]:
            now = f": {partial_line(self._round)}" if self._round.partial else ""
            text.append(f"   {totals['partial']} partial rounds{now}", "yellow")
        return text

    def _present_readings(self) -> list[Values]:
        readings = self._readings.copy()  # Events come from another thread.
        return [line for device, line in readings.items() if device not in self._absent]

    def _strained(self) -> list[Text]:
        """A row for each of the slowest devices whose latest reading shows a cause."""
        strained = [line for line in self._present_readings() if causes(line)]
        strained.sort(key=lambda line: -line.get("shard_ms", 0))
        rows = []
        for line in strained[:_STRAINED_ROWS]:
            before = self._at_ease.get(line["device"])
            rows.append(f"{line['device']}: {explanation([line], [before] if before else [])}")
        if len(strained) > _STRAINED_ROWS:
            rows[-1] = f"{len(strained) - len(rows) + 1} more devices report such a cause"
        return [Text(printable(row), "yellow", no_wrap=True, overflow="ellipsis") for row in rows]

    def _tree(self, started: events.RunStarted, other_rows: int) -> Table:
        """One row a site: its workers by name if they fit, else as marks, else as counts."""
        used = {*self._round.gateways, *self._round.workers} if self._round else set()
        asked = set(self._round.asked if self._round else ())
        asked |= set(map(gateway_of, asked))

        def state(device: str) -> str:
            if device in self._absent or gateway_of(device) in self._absent:
                return "dead"
            return "used" if device in used else "late" if device in asked else "idle"

        def marked(device: str, label: str = "") -> Text:
            mark, style = _MARKS[state(device)]
            return Text(f"{mark} {printable(label)}".rstrip(), style)

        sites = list(started.workers.items())
        rows = max(2, self._console.height - other_rows)
        if len(sites) > rows:
            sites.sort(key=lambda site: state(site[0]) != "dead")
        room = self._console.width - min(max(map(len, started.workers)), 20) - 7
        tree = Table.grid(padding=(0, 1))
        for width in (2, 22, None):
            tree.add_column(no_wrap=True, max_width=width)
        for number, (gateway, workers) in enumerate(sites[:rows], 1):
            devices = {worker: device_name(gateway, worker) for worker in workers}
            cell = Text("  ").join(marked(device, name) for name, device in devices.items())
            if cell.cell_len > room:
                cell = Text(" " if 2 * len(workers) <= room else "").join(
                    map(marked, devices.values())
                )
            if cell.cell_len > room:
                counts = Counter(map(state, devices.values()))
                cell = Text("  ").join(Text(f"{counts[s]} {s}", _MARKS[s][1]) for s in _MARKS)
            tree.add_row("└─" if number == len(sites) else "├─", marked(gateway, gateway), cell)
        if len(sites) > rows:
            tree.add_row("└─", f"{len(sites) - rows} more", "")
        return tree
