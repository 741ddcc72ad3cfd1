"""The tables of a fleet file, with the type, the range and the default of every key."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from ipaddress import IPv6Address
from math import isfinite
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import PydanticKnownError

from device_agents.protocol.messages import USUAL_BITS
from device_agents.shards.local import SHARES
from device_agents.tasks.registry import ALSO_FOR_REGRESSION
from hgc_fl.coding.layer import FAMILIES
from hgc_fl.planning.planners.comparison import SCHEMES

FORMAT_VERSION = 1
MAX_WORKERS = 10_000
MAX_GATEWAYS = 200
MAX_SHARDS = 10_000
MAX_WINDOW = 100_000
DATASETS = ("digits", "mnist", "fashion-mnist", "cifar10")
BITS = (8, 16, 32, 64)
ACTIONS = ("kill", "restart", "freeze", "thaw", "change")

OPTIMIZER_KEYS = frozenset(("optimizer", "learning_rate", "momentum", "schedule"))
_RECIPE = {"optimizer": "adam", "learning_rate": 0.01, "schedule": "cosine", "rounds": 1000}
"""How `linear` and `mlp` train unless one of `OPTIMIZER_KEYS` is given. The rows of a window are
so alike that SGD diverges at its usual rate, and crawls at a safe one."""

_TASK_REFERENCE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*(\.[^\W\d]\w*)*")
_HOST = re.compile(r"[a-z0-9_]([a-z0-9_.-]*[a-z0-9])?")


class BadKey(ValueError):
    """A key, and not its value, is wrong."""

    def __init__(self, key: str, text: str) -> None:
        super().__init__(text)
        self.key = key


def suggest(word: str, known: list[str] | tuple[str, ...]) -> str:
    """Return advice that names the nearest of the `known` words, or else some of them."""
    if nearest := get_close_matches(word.lower(), known, 1):
        return f"did you mean {nearest[0]}?"
    return f"use one of {', '.join(known[:14])}{', ...' if len(known) > 14 else ''}"


def _choice(*choices: str, otherwise: Callable[[str], object] = lambda _: False) -> AfterValidator:
    """Return a validator that maps a value to one of `choices`, ignoring case, -, _ and spaces.

    Any other value is refused, unless `otherwise` accepts it.
    """

    def pick(value: str) -> str:
        for choice in choices:
            if re.sub(r"[-_ ]", "", value.lower()) == choice.replace("-", ""):
                return choice
        if otherwise(value):
            return value
        raise ValueError(f"is not known; {suggest(value, choices)}")

    return AfterValidator(pick)


def _refuse_bool(value: object) -> object:
    """Prepare a value to be read as a number. Pydantic would take true and false for 1 and 0."""
    if isinstance(value, bool):
        raise PydanticKnownError("float_type")
    return value.strip() if isinstance(value, str) else value


def _bits(value: int) -> int:
    if value not in BITS:
        raise ValueError("is not a choice; use 8, 16, 32 or 64")
    return value


def _quorum(value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError(
            "is not a share of the examples; use above 0 and up to 1, such as 0.5 for 50%"
        )
    return value


def _int_as_text(value: object) -> object:
    """Let a name or a password that is all digits be written without quotes."""
    return str(value) if type(value) is int else value


def _name(value: str) -> str:
    """Return a device's name in Unicode's NFC, if it can be a folder and part of an MQTT topic."""
    name = unicodedata.normalize("NFC", value)
    if not name or name.startswith(".") or len(name.encode()) > 60:
        raise ValueError("cannot be a name; use 1 to 60 bytes that do not start with a dot")
    for character in name:
        if character in "/+#\\*?[]" or unicodedata.category(character) in ("Cc", "Cf", "Zl", "Zp"):
            raise ValueError(f"has {character!r}, which a name cannot have; use - in its place")
    return name


def _host(value: str) -> str:
    """Return a host name or an IP address in lower case, and refuse anything else."""
    host = re.sub(r"^\[(.*)]$", r"\1", value.lower())
    with suppress(ValueError):
        if not IPv6Address(host).scope_id:
            return host
    if re.fullmatch(r"(\[.*]|[^:]*):\d+", host):
        raise ValueError("has a port; write the host alone, and the port in its own key")
    if not _HOST.fullmatch(host):
        raise ValueError("is not a host; write an IP address, or a name such as edge-1.local")
    return host


def _one_line(value: str) -> str:
    if any(unicodedata.category(character) == "Cc" for character in value):
        raise ValueError("has a control character; write it on one line")
    return value


def _split_commas(value: object) -> object:
    """Read a flag's "a,b" as a list. A list from the file stays as it is."""
    return value.split(",") if isinstance(value, str) else value


def _as_cells(value: object) -> object:
    """Read a single number, or text with commas, as a list of cell values."""
    return [value] if isinstance(value, int | float) else _split_commas(value)


def _number_as_text(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


def _weights_file(value: str) -> str:
    if not value.lower().endswith((".npz", ".pt", ".pth", ".ckpt", ".bin", ".safetensors")):
        raise ValueError("is not a file of weights; name an .npz, .pt or .safetensors file")
    return value


def _node_config(table: dict[str, Any]) -> dict[str, Any]:
    """Return a node config as Flower has it: flat, with nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": v for inner, v in _node_config(value).items()}
        elif isinstance(value, bool | int | str) or (type(value) is float and isfinite(value)):
            flat[key] = value
        else:
            raise ValueError(f"has {key} = {value!r}; Flower takes only text, numbers and booleans")
    return flat


Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Count = Annotated[Whole, Field(ge=0, le=2**53)]
Positive = Annotated[Whole, Field(ge=1, le=2**53)]
NonNegative = Annotated[
    float, BeforeValidator(_refuse_bool), Field(ge=0, le=1e9, allow_inf_nan=False)
]
BelowOne = Annotated[float, BeforeValidator(_refuse_bool), Field(ge=0, lt=1, allow_inf_nan=False)]
Port = Annotated[Whole, Field(ge=1, le=65535)]
Name = Annotated[str, BeforeValidator(_int_as_text), AfterValidator(_name)]
Host = Annotated[str, AfterValidator(_host)]
AboveZero = Annotated[float, BeforeValidator(_refuse_bool), Field(gt=0, allow_inf_nan=False)]
NodeConfig = Annotated[dict[str, Any], AfterValidator(_node_config)]
Text = Annotated[str, Field(min_length=1), AfterValidator(_one_line)]
Column = Annotated[Text, BeforeValidator(_int_as_text)]
DatasetName = Annotated[str, _choice(*DATASETS, otherwise=bool)]
Columns = Annotated[tuple[Column, ...], BeforeValidator(_split_commas), Field(min_length=1)]
MissingValues = Annotated[
    tuple[Annotated[str, BeforeValidator(_number_as_text)], ...], BeforeValidator(_as_cells)
]
WeightsFile = Annotated[Text, AfterValidator(_weights_file)]
TaskName = Annotated[
    str,
    AfterValidator(lambda reference: reference.replace(".py:", ":")),
    _choice("logistic", "linear", "mlp", "cnn", otherwise=_TASK_REFERENCE.fullmatch),
]


class KeyTable(BaseModel):
    """A table of the fleet file, in which `shard-ms`, `shard_ms` and `Shard-MS` are one key."""

    model_config = ConfigDict(frozen=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, table: Any) -> Any:
        """Rename a table's keys to field names. Raise `BadKey` for an unknown or repeated one."""
        if not isinstance(table, dict):
            return table
        normalized = {}
        for key, value in table.items():
            field = field_of(key)
            if field not in cls.model_fields:
                known = [key_of(name) for name in cls.model_fields]
                raise BadKey(key, f"is not a key here; {suggest(key_of(field), known)}")
            if field in normalized:
                raise BadKey(key, "is given twice, in two spellings; delete one")
            normalized[field] = value
        return normalized


def field_of(key: str) -> str:
    """Return the Python name of a key: `shard_ms` for `Shard-MS`."""
    return re.sub(r"[- ]", "_", key.strip().lower())


def key_of(field: str) -> str:
    """Return a field as the fleet file spells it: `shard-ms` for `shard_ms`."""
    return field.replace("_", "-")


class Training(KeyTable):
    """`[training]`: the data, the model and the optimizer. docs/fleet-file.md explains each key."""

    task: TaskName = "logistic"
    dataset: DatasetName = "digits"
    data_dir: str | None = None
    label: Column | None = None
    label_type: Annotated[str, _choice("class", "number", "input")] | None = None
    features: Columns | None = None
    decimal: Annotated[str, _choice(".", ",")] | None = None
    missing: Annotated[str, _choice("refuse", "skip", "mean", "previous")] = "refuse"
    missing_as: MissingValues | None = None
    window: Annotated[Whole, Field(ge=1, le=MAX_WINDOW)] | None = None
    horizon: Annotated[Whole, Field(ge=0, le=MAX_WINDOW)] = 0
    test_fraction: BelowOne = 0.0
    standardize: bool | None = None
    pixels: bool | None = None
    image_size: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    shards: Annotated[Whole, Field(ge=1, le=MAX_SHARDS)] | None = None
    non_iid: Annotated[Whole, Field(ge=1, le=3)] = 1
    dirichlet: Annotated[AboveZero, Field(ge=1e-6, le=1e9)] | None = None
    batch_size: Count = 64
    rounds: Positive = 100
    optimizer: Annotated[str, _choice("sgd", "adam", "adamw")] = "sgd"
    learning_rate: AboveZero = 0.1
    momentum: BelowOne = 0.9
    weight_decay: NonNegative = 0.0
    clip_norm: NonNegative | None = None
    schedule: Annotated[str, _choice("constant", "cosine")] = "constant"
    warmup_rounds: Count = 0
    initial_model: WeightsFile | None = None
    seed: Count = 0
    evaluate_every: Count = 10
    patience_s: NonNegative = 30.0
    min_coverage: Annotated[AboveZero, Field(le=1)] = 1.0
    quorum: Annotated[float, BeforeValidator(_refuse_bool), AfterValidator(_quorum)] = 1.0
    max_staleness: Count = 50
    node_config: NodeConfig | None = None
    move_partitions: bool | None = None

    def with_defaults(self) -> Self:
        """Return this table with the defaults of its task and optimizer. They count as not given.

        Those of an optimizer are torch's.
        """
        given = self.model_fields_set
        defaults = {key: Training.model_fields[key].default for key in _RECIPE}
        optimizer = self.optimizer if "optimizer" in given else defaults["optimizer"]
        defaults["learning_rate"] = 0.1 if optimizer == "sgd" else 0.001
        defaults["weight_decay"] = 0.01 if optimizer == "adamw" else 0.0
        if self.task in ALSO_FOR_REGRESSION and given.isdisjoint(OPTIMIZER_KEYS):
            defaults |= _RECIPE
        values = dict(self) | {key: value for key, value in defaults.items() if key not in given}
        return self.model_construct(given, **values)

    @property
    def skewed_by(self) -> str:
        """The key that gives the shards different classes, or "" if they are alike."""
        return "dirichlet" if self.dirichlet else "non-iid" if self.non_iid != 1 else ""

    def evaluates(self, round_: int) -> bool:
        """Return whether the model is evaluated after `round_`. After the last it always is."""
        return round_ == self.rounds or bool(
            self.evaluate_every and not round_ % self.evaluate_every
        )


class Coding(KeyTable):
    """`[coding]`: how plans are made, how many stragglers they tolerate, and quantization."""

    scheme: Annotated[str, _choice(*SCHEMES)] = "auto"
    code: Annotated[str, _choice(*FAMILIES)] | None = None
    gateway_stragglers: Count = 1
    worker_stragglers: Count = 2
    min_gateway_stragglers: Count | None = None
    min_worker_stragglers: Count | None = None
    replan_every: Count = 20
    bits: Annotated[Whole, AfterValidator(_bits)] = USUAL_BITS


class Network(KeyTable):
    """`[network]`: how devices reach their brokers, and the limits on messages and caches."""

    server_host: Host | None = None
    port: Port | None = None
    public_port: Port | None = None
    keepalive_s: Annotated[Whole, Field(ge=5, le=600)] = 10
    topic_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*$")] = "hgc"
    max_message_mb: Positive = 256
    worker_cache_mb: Positive = 4096
    gateway_cache_mb: Positive = 16384
    broker: Host | None = None
    username: Annotated[str, BeforeValidator(_int_as_text)] | None = None
    password: Annotated[str, BeforeValidator(_int_as_text)] | None = None
    ca_file: str | None = None


class LinkTimings(KeyTable):
    """The timings of a device's link to its parent."""

    transfer_ms: NonNegative | None = None
    failure_rate: BelowOne | None = None
    transfer_jitter_ms: NonNegative | None = None


class Timings(LinkTimings):
    """The timings of a worker: those of its link, and of its computing."""

    shard_ms: NonNegative | None = None
    jitter_ms: NonNegative | None = None


class TraceRow(Timings):
    """What one row of a trace may set."""

    mbit: AboveZero | None = None
    site_mbit: AboveZero | None = None


class Board(KeyTable):
    """The keys of a gateway or a worker that are about its machine."""

    ssh: Text | None = None
    python: Text | None = None
    data: Text | None = None
    share: Annotated[str, _choice(*SHARES)] | None = None
    node_config: NodeConfig | None = None
    trace: Text | None = None


class WorkerTable(Timings, Board):
    """A `worker` of a gateway, or `count` identical ones."""

    name: Name
    count: Annotated[Whole, Field(ge=1, le=MAX_WORKERS)] = 1
    max_shards: Count | None = None


def _as_list(value: object) -> object:
    """Let a single table stand for a list of one."""
    return [value] if isinstance(value, dict) else value


class GatewayTable(LinkTimings, Board):
    """`[[gateway]]`: a gateway, the rates of its site's links, and its workers."""

    name: Name
    share: Annotated[str, _choice(*SHARES[1:], otherwise=SHARES[0].__eq__)] | None = None
    """With "device", the error comes later, and says why."""
    mbit: AboveZero | None = None
    site_mbit: AboveZero | None = None
    host: Host | None = None
    port: Port | None = None
    public_port: Port | None = None
    worker: Annotated[tuple[WorkerTable, ...], BeforeValidator(_as_list)]


class Event(Timings):
    """`[[event]]`: a fault or a change of timings that an emulation injects before a round."""

    round: Positive
    device: Annotated[str, BeforeValidator(_int_as_text)]
    action: Annotated[str, _choice(*ACTIONS)]


class Document(KeyTable):
    """A whole fleet file, as it is written."""

    version: Positive = FORMAT_VERSION
    training: Training = Training()
    coding: Coding = Coding()
    network: Network = Network()
    gateway: Annotated[tuple[GatewayTable, ...], BeforeValidator(_as_list)]
    event: Annotated[tuple[Event, ...], BeforeValidator(_as_list)] = ()
