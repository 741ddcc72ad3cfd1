"""Reads a fleet file into a `Fleet`, or raises one line that says what is wrong and the fix."""

import codecs
import logging
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from device_agents.protocol.messages import USUAL_BITS
from device_agents.protocol.names import is_worker
from device_agents.stored import require_known
from device_agents.wording import plural
from hgc_fl.errors import InputError
from hgc_fl.fleet import tables
from hgc_fl.fleet.fleet import Fleet, timings
from hgc_fl.fleet.tables import (
    Coding,
    Document,
    GatewayTable,
    Training,
    WorkerTable,
    field_of,
    key_of,
    suggest,
)
from hgc_fl.fleet.traces import Trace, read_trace
from hgc_fl.fleet.wording import describe, syntax_advice

log = logging.getLogger(__name__)

_MAX_BYTES = 16 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_RESERVED_NAMES = {"gateway": ("server",), "worker": ("gateway",)}
"""Among the kits, these are the folders of the server and of a site's gateway."""


def starter_text() -> str:
    """Return the built-in fleet, which is also what `init` writes."""
    return files("hgc_fl.fleet").joinpath("starter.toml").read_text(encoding="utf-8")


def load_fleet(path: Path | None, overrides: Mapping[str, object] | None = None) -> Fleet:
    """Read a fleet file, or the built-in fleet. `overrides` are flags, by field name."""
    if path is None:
        return parse_fleet(starter_text(), "the built-in fleet", Path.cwd(), overrides)
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        advice = "check the path, or write a fleet file with `hgc-fl init`"
        raise InputError(f"{path}: {error.strerror}; {advice}") from error
    if len(data) > _MAX_BYTES:
        raise InputError(
            f"{path}: over {_MAX_BYTES >> 20} MB, too large for a fleet file; check the path"
        )
    return parse_fleet(_decode(data, path), str(path), path.absolute().parent, overrides)


def parse_fleet(
    text: str, source: str, folder: Path, overrides: Mapping[str, object] | None = None
) -> Fleet:
    """Return the checked fleet that the TOML `text` describes, with `overrides` applied.

    `source` names the file in error messages. Relative paths start from `folder`.
    """
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    try:
        raw = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: {syntax_advice(str(error), text)}") from None
    return check_fleet(raw, source, folder, overrides)


def check_fleet(
    raw: dict[str, Any], source: str, folder: Path, overrides: Mapping[str, object] | None = None
) -> Fleet:
    """Return the checked fleet of a fleet file's tables. The arguments are as in `parse_fleet`."""
    if type(raw.get("version")) is int:
        require_known(raw["version"], tables.FORMAT_VERSION, source, InputError)
    try:
        document = Document.model_validate(raw)
    except ValidationError as error:
        raise InputError(f"{source}: {describe(error, raw)}") from None
    network = document.network
    if network.ca_file:
        network = network.model_copy(update={"ca_file": _absolute(network.ca_file, folder)})
    fleet = Fleet(
        source,
        folder,
        _with_absolute_paths(document.training, folder, f"{source}: training: "),
        document.coding,
        network,
        _expand_counts(document.gateway, source),
        document.event,
    )
    written = {device: board.data for device, board in fleet.boards.items() if board.data}
    fleet = replace(
        fleet,
        gateways=tuple(_resolve_data(gateway, folder, source) for gateway in fleet.gateways),
        completed_data={d: path for d, path in written.items() if not path.startswith(("/", "\\"))},
    )
    fleet = replace(fleet, traces=_read_traces(fleet))
    _check_events(fleet)
    return override(fleet, overrides or {})


def override(fleet: Fleet, flags: Mapping[str, object]) -> Fleet:
    """Return `fleet` with keys of `[training]` and `[coding]` replaced. None changes nothing."""
    given = {field_of(key): value for key, value in flags.items() if value is not None}
    known = [*Training.model_fields, *Coding.model_fields]
    for field in given.keys() - known:
        raise InputError(f"{field} is not a setting; {suggest(field, known)}")
    try:
        training = Training.model_validate(
            {k: given[k] for k in given.keys() & Training.model_fields}
        )
        coding = Coding.model_validate({k: given[k] for k in given.keys() & Coding.model_fields})
    except ValidationError as error:
        raise InputError(f"--{describe(error, given)}") from None
    changes = _with_absolute_paths(training, Path.cwd(), "--").model_dump(
        include=training.model_fields_set
    )
    training = fleet.training.model_copy(update=changes).with_defaults()
    coding = fleet.coding.model_copy(update=coding.model_dump(exclude_unset=True))
    _check_bits(training, coding, fleet.source)
    _check_series(training, fleet.source)
    _check_split(training, fleet.source)
    return replace(fleet, training=training, coding=coding)


def _check_bits(training: Training, coding: Coding, source: str) -> None:
    """Raise `InputError` if `bits` does not fit the code or the quorum."""
    if coding.code == "roots" and coding.bits != USUAL_BITS:
        why = (
            "magnifies quantization error"
            if coding.bits < USUAL_BITS
            else "has a rounding error that depends on who was late"
        )
        raise InputError(
            f'{source}: bits = {coding.bits} does not fit code = "roots", which {why}; '
            'leave code out, or set it to "repetition"'
        )
    if coding.bits > USUAL_BITS and training.quorum < 1:
        raise InputError(
            f"{source}: bits = {coding.bits} promises the same result whichever devices are late, "
            f"which quorum = {training.quorum} rules out; set bits to {USUAL_BITS}, or quorum to 1"
        )


def _check_series(training: Training, source: str) -> None:
    """Raise `InputError` if the keys for windows and labels contradict each other."""
    if training.horizon and not training.window:
        raise InputError(
            f"{source}: horizon = {training.horizon} counts from the end of a window; add "
            "`window`, which may be 1"
        )
    if training.label_type == "input" and (training.label or training.horizon):
        key = "label" if training.label else "horizon"
        raise InputError(
            f'{source}: with label-type = "input" each sample is its own target; leave `{key}` out'
        )


def _check_split(training: Training, source: str) -> None:
    """Raise `InputError` if more than one key says how the samples are cut into shards."""
    if training.dirichlet and training.non_iid != 1:
        raise InputError(f"{source}: `dirichlet` and `non-iid` both cut the shards; leave one out")
    if training.window and (key := training.skewed_by):
        raise InputError(
            f"{source}: with `window`, each shard has consecutive rows; leave `{key}` out"
        )


def _decode(data: bytes, path: Path) -> str:
    """Return a file's text, from UTF-8, UTF-16, UTF-32, or with a warning Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    text, replaced = re.subn(
        "[\udc80-\udcff]",
        lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        data.decode(errors="surrogateescape"),
    )
    if replaced:
        log.warning("%s: read as Windows-1252; if a name looks wrong, save it as UTF-8", path)
    return text


def _absolute(path: str, folder: Path) -> str:
    """Return `path`, which may have backslashes or a leading ~, as seen from `folder`."""
    return str(folder / Path(path.replace("\\", "/")).expanduser())


def _with_absolute_paths(training: Training, folder: Path, where: str) -> Training:
    """Return `training` with its paths resolved against `folder`.

    Raise `InputError`, beginning with `where`, if the dataset looks like a misspelt name.
    """
    paths = {}
    if training.data_dir:
        paths["data_dir"] = _absolute(training.data_dir, folder)
    if training.initial_model:
        paths["initial_model"] = _absolute(training.initial_model, folder)
    if (name := training.dataset) not in tables.DATASETS:
        paths["dataset"] = _absolute(name, folder)
        if not re.search(r"[./\\]", name) and not Path(paths["dataset"]).exists():
            advice = suggest(name, tables.DATASETS)
            raise InputError(f"{where}dataset = {name!r} is neither known nor a folder; {advice}")
    return training.model_copy(update=paths)


def _expand_counts(gateways: tuple[GatewayTable, ...], source: str) -> tuple[GatewayTable, ...]:
    """Return the gateways with each `count` expanded into workers. Check sizes and names too."""
    total = sum(worker.count for gateway in gateways for worker in gateway.worker)
    if total > tables.MAX_WORKERS or not 0 < len(gateways) <= tables.MAX_GATEWAYS:
        raise InputError(
            f"{source}: gateway: the fleet has {plural(len(gateways), 'gateway')} and "
            f"{plural(total, 'worker')}; use 1 to {tables.MAX_GATEWAYS} gateways, and a count "
            f"that keeps it within {tables.MAX_WORKERS} workers"
        )
    _check_names((gateway.name for gateway in gateways), "gateway", source)
    expanded = []
    for gateway in gateways:
        where = f"{source}: gateway {gateway.name!r}"
        workers = tuple(
            _numbered_worker(worker, number)
            for worker in gateway.worker
            for number in range(1, worker.count + 1)
        )
        if not workers:
            raise InputError(f'{where}: worker is empty; add one such as {{ name = "pi" }}')
        _check_names((worker.name for worker in workers), "worker", where)
        expanded.append(gateway.model_copy(update={"worker": workers}))
    return tuple(expanded)


def _resolve_data(gateway: GatewayTable, folder: Path, source: str) -> GatewayTable:
    """Return a site with its paths of `data` made absolute, and each `share` filled in."""

    def data_keys(board: GatewayTable | WorkerTable, where: str, default: str) -> dict[str, object]:
        """Return a device's resolved `data` and `share`, where `default` is its usual share."""
        if board.data:
            return {"data": _absolute(board.data, folder), "share": board.share or default}
        for key in ("share", "node_config"):
            if getattr(board, key):
                raise InputError(
                    f"{where}: {key_of(key)} belongs to a device's data; add data, or for every "
                    "partition put node-config in [training]"
                )
        return {}

    where = f"{source}: gateway {gateway.name!r}"
    if gateway.data and gateway.share == "device":
        raise InputError(f'{where}: a gateway does not compute, so its share is "site" or "fleet"')
    workers = tuple(
        worker.model_copy(update=data_keys(worker, f"{where}, worker {worker.name!r}", "device"))
        for worker in gateway.worker
    )
    return gateway.model_copy(update={**data_keys(gateway, where, "site"), "worker": workers})


def _numbered_worker(workers: WorkerTable, number: int) -> WorkerTable:
    """Return worker `number` of a table with a `count`.

    The number replaces {n} in its keys, and ends its name unless the count is 1.
    """

    def filled(value: object) -> object:
        if isinstance(value, dict):
            return {key: filled(inner) for key, inner in value.items()}
        return value.replace("{n}", str(number)) if isinstance(value, str) else value

    keys = {key: filled(value) for key, value in workers}
    name = workers.name if workers.count == 1 else f"{workers.name}-{number}"
    return workers.model_copy(update={**keys, "name": name, "count": 1})


def _check_names(names: Iterable[str], kind: str, where: str) -> None:
    """Raise `InputError` if a name is reserved, or is repeated in any mix of capitals.

    Names become folders, and some file systems ignore case.
    """
    seen = set()
    for name in names:
        if name.casefold() in _RESERVED_NAMES[kind]:
            raise InputError(f"{where}: the {kind} name {name!r} is reserved; choose another")
        if name.casefold() in seen:
            raise InputError(f"{where}: the {kind} name {name!r} is repeated; rename one")
        seen.add(name.casefold())


def _read_traces(fleet: Fleet) -> dict[str, Trace]:
    """Return the trace of each device that has one, if its columns are timings of that device."""
    read, traces = cache(read_trace), {}
    for device, board in fleet.boards.items():
        if board.trace:
            path = Path(_absolute(board.trace, fleet.folder))
            traces[device] = read(path)
            for field in sorted(traces[device].fields - type(board).model_fields.keys()):
                own, other = ("worker", "gateway") if is_worker(device) else ("gateway", "workers")
                raise InputError(
                    f"{path}: column {key_of(field)!r} is no timing of a {own}, such as {device}; "
                    f"move it to a trace of its {other}"
                )
    return traces


def _check_events(fleet: Fleet) -> None:
    """Raise `InputError` if an event matches no device, or its timings do not fit its action."""
    for number, event in enumerate(fleet.events, 1):
        where, given = f"{fleet.source}: event {number}", timings(event)
        if not fleet.matching(event.device):
            advice = suggest(event.device, fleet.devices)
            raise InputError(f"{where}: device = {event.device!r} matches no device; {advice}")
        if event.action == "change" and not given:
            raise InputError(f'{where}: action = "change" has no timing; add one such as shard-ms')
        for field in given:
            if event.action != "change":
                raise InputError(f'{where}: {key_of(field)} needs action = "change"')
            for device in fleet.matching(event.device):
                if field in fleet.traces.get(device, Trace()).fields:
                    raise InputError(
                        f"{where}: the trace of {device} sets {key_of(field)} too; put the change "
                        "in that trace"
                    )
            if not is_worker(event.device) and field in ("shard_ms", "jitter_ms"):
                raise InputError(
                    f"{where}: a gateway has no {key_of(field)}; "
                    f'for its workers write device = "{event.device}/*"'
                )
