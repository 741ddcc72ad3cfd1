"""Writes a `Fleet` as a fleet file that means the same in any folder."""

import json
from typing import Any

from hgc_fl.fleet.fleet import Fleet
from hgc_fl.fleet.tables import FORMAT_VERSION, OPTIMIZER_KEYS, KeyTable, key_of

_ONLY_IF_GIVEN = {"seed", "weight_decay", "rounds", *OPTIMIZER_KEYS}
"""Leaving these out is not the same as giving their defaults."""
_UNKNOWN_TO_EARLIER_RELEASES = {"quorum", "max_staleness", "horizon", "test_fraction"}
"""These too are written only if given, since an earlier release refuses a file that has them."""


def dump_fleet(fleet: Fleet, comment: str) -> str:
    """Return a fleet file's text that begins with `comment`.

    It leaves out the password, and what only an emulation uses: events and traces.
    """
    lines = [f"# {comment}", f"version = {FORMAT_VERSION}"]
    training = fleet.training.model_copy(update={"shards": fleet.shards})
    optional = _ONLY_IF_GIVEN | _UNKNOWN_TO_EARLIER_RELEASES
    optional |= {"dataset"} if fleet.with_data else set()
    lines += ["", "[training]", *_pairs(training, exclude=optional - training.model_fields_set)]
    lines += ["", "[coding]", *_pairs(fleet.coding)]
    if network := _pairs(fleet.network, exclude={"password"}, exclude_defaults=True):
        lines += ["", "[network]", *network]
    for gateway in fleet.gateways:
        lines += ["", "[[gateway]]", *_pairs(gateway, exclude={"worker", "trace"}), "worker = ["]
        for worker in gateway.worker:
            lines.append(f"  {{ {', '.join(_pairs(worker, exclude={'count', 'trace'}))} }},")
        lines.append("]")
    return "\n".join(lines) + "\n"


def _pairs(table: KeyTable, **options: Any) -> list[str]:
    """Return "key = value" for each key that is not None. `options` go to `model_dump`."""
    values = table.model_dump(exclude_none=True, **options)
    fields = sorted(values, key=lambda field: field != "name")
    return [f"{key_of(field)} = {_value(values[field])}" for field in fields]


def _value(value: object) -> str:
    """Return a value as TOML. JSON's strings and finite numbers are also TOML's."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_value(key)} = {_value(v)}' for key, v in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
