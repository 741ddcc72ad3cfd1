"""The settings that a run records, by which `report` compares runs and groups their seeds."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hgc_fl.fleet import Fleet
from hgc_fl.fleet.python_values import lasting_name
from hgc_fl.fleet.tables import key_of

_FOR_APPS = (
    *("shards", "seed", "patience_s", "min_coverage", "quorum", "max_staleness"),
    *("node_config", "move_partitions"),
)
"""The keys of `[training]` that reach a Flower app."""

ASSUMED_OF_EARLIER_RUNS = {"quorum": 1.0, "max-staleness": 50, "horizon": 0, "test-fraction": 0.0}
"""The settings that runs of earlier releases lack, with values that describe those runs."""


def settings_of(fleet: Fleet, run_config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the keys of `[training]` and `[coding]` that apply to a run, as JSON.

    `run_config` is a Flower app's, or None for gradient training. A key that has no value is None.
    """
    training = dict(fleet.training) | {"shards": fleet.shards}
    given = fleet.training.model_fields_set
    if run_config is not None:
        training = {field: training[field] for field in _FOR_APPS}
        training["seed"] = training["seed"] if "seed" in given else None
        training["move_partitions"] = training["move_partitions"] is not False
        training["run_config"] = dict(run_config)
    elif fleet.with_data and "dataset" not in given:
        training["dataset"] = None
    for field in ("dataset", "initial_model"):
        if training.get(field):
            training[field] = lasting_name(str(training[field]))
    settings = {key_of(field): value for field, value in (training | dict(fleet.coding)).items()}
    return dict(json.loads(json.dumps(settings, default=repr)))


def fleet_label(fleet: Fleet) -> str:
    """Return a fleet's size and checksum, as in "3 gateways, 12 workers (0a1b2c3d)".

    The checksum tells apart fleets of one size whose timings, data, events or traces differ.
    Labels are stored, and compared with those of earlier releases, so even "1 gateways" must stay.
    """
    unrelated = {"ssh", "python", "host", "port", "public_port", "trace"}
    tables = [board.model_dump(exclude={"worker", *unrelated}) for board in fleet.boards.values()]
    tables += [event.model_dump() for event in fleet.events]
    tables += [{device: asdict(trace)} for device, trace in fleet.traces.items()]
    tables = [t | {"data": lasting_name(t["data"])} if t.get("data") else t for t in tables]
    given = [{key: value for key, value in table.items() if value is not None} for table in tables]
    checksum = zlib.crc32(json.dumps(given, sort_keys=True).encode())
    workers = sum(map(len, fleet.workers.values()))
    return f"{len(fleet.gateways)} gateways, {workers} workers ({checksum:08x})"
