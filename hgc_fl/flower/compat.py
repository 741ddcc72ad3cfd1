"""Every use of a Flower module that is not public. Tested with flwr 1.42."""

from collections.abc import Sequence
from typing import Any

from flwr.common.config import parse_config_args
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords as weighted_metrics
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["Run", "claim_identity", "has_main", "parse_run_config", "weighted_metrics"]


def claim_identity() -> None:
    """Let a strategy build messages outside Flower's runtime, which would otherwise set these."""
    for name in ("task_id", "run_id", "node_id"):
        try:
            getattr(TaskIdentity, name)
        except RuntimeError:
            setattr(TaskIdentity, name, 1)


def parse_run_config(arguments: Sequence[str]) -> dict[str, Any]:
    return parse_config_args(list(arguments) or None)


def has_main(app: ServerApp) -> bool:
    """Say whether `app` uses the Message API, and not a `server_fn`."""
    return app._main is not None
