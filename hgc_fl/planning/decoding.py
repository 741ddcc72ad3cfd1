"""When a layer has its sum, given when each of its nodes has replied."""

from collections.abc import Sequence

import numpy as np

from hgc_fl.coding.allocation import Group
from hgc_fl.coding.layer import Layer
from hgc_fl.planning.runtime import Times, all_but


def decoded_ms(times: Times, groups: Sequence[Group], stragglers: int, family: str) -> Times:
    """`times` is rounds x nodes. `repetition` takes its first whole group, `roots` any nodes."""
    if family == "repetition":
        first: Times = np.min([times[:, group.nodes].max(axis=1) for group in groups], axis=0)
        return first
    return all_but(times[:, [node for group in groups for node in group.nodes]], stragglers)


def layer_ms(layer: Layer, times: Times, family: str) -> Times:
    """A layer with a quorum takes any nodes too."""
    return decoded_ms(times, layer.groups, layer.stragglers, "roots" if layer.quorum else family)


def in_time(layer: Layer, times: Times, family: str) -> list[int]:
    """Return the nodes whose replies a layer has when it decodes, for the times of one round."""
    (decoded,) = layer_ms(layer, times[None], family)
    order = np.argsort(times, kind="stable").tolist()
    replied = [node for node in order if layer.loads[node] and times[node] <= decoded]
    return replied[: layer.quorum or None]
