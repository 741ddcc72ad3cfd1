"""Judges by their values which of an app's arrays may be quantized.

An app's model may hold more than weights: an optimiser's moments, variances, counts. A name says
nothing certain of that. What sets weights apart is that their magnitudes are alike, so that an
error of one quantization step is small beside most of them.
"""

import numpy as np

from device_agents.protocol.arrays import Array, Arrays
from device_agents.protocol.quantization import GROUP
from device_agents.shards.readers import some
from hgc_fl.server.bits import NOTHING_TO_QUANTIZE, may_quantize

_SMALL_SHARE, _MAX_SMALL = 1 / 127, 0.05
"""An array is unfit if over 5% of its numbers are below this share of the largest in their group.
In the networks that were tried, that held for all of Adam's moments, and for few weights. It is the
same at 16 bits, since such an array has far smaller numbers too."""
_SAMPLED_GROUPS = 64

_KEPT_EXACT = (
    "bits = {} leaves out {}, whose small numbers quantization would drown, as it would those of a "
    "variance or of an optimiser's moments"
)


class QuantizableArrays:
    """Chooses the arrays to quantize, anew for each model. An array once unfit stays exact."""

    def __init__(self) -> None:
        self.names: frozenset[str] = frozenset()
        """The arrays of the latest model that may be quantized."""
        self._unfit: set[tuple[str, tuple[int, ...]]] = set()
        self._constants: dict[str, float] = {}
        """The value of each array of the latest model in which all numbers were the same."""

    def forget(self) -> None:
        """Drop what earlier models have shown, since another training begins."""
        self._unfit, self._constants = set(), {}

    def choose(self, model: Arrays, bits: int) -> str:
        """Set `names` for `model`, and return a note for the user, or "" if there is no news.

        An array of one value, such as zeros, shows nothing of its kind until training has changed
        it, and stays exact until then.
        """
        large = {name: array for name, array in model.items() if may_quantize(array)}
        untried = {name: a for name, a in large.items() if (name, a.shape) not in self._unfit}
        before = self._constants
        self._constants = {name: float(a.flat[0]) for name, a in untried.items() if _is_constant(a)}
        unchanged = {name for name, x in self._constants.items() if before.get(name, x) == x}
        unfit = [n for n, a in untried.items() if n not in self._constants and _would_drown(a)]
        self._unfit.update((name, large[name].shape) for name in unfit)
        self.names = frozenset(untried.keys() - unchanged - set(unfit))
        if not large:
            return NOTHING_TO_QUANTIZE.format(bits)
        return _KEPT_EXACT.format(bits, some(list(map(repr, unfit)), 3)) if unfit else ""


def _sample_of(array: Array) -> Array:
    """Return some of an array's quantization groups, spread over all of it, one in each row."""
    groups = array.reshape(-1)[: array.size - array.size % GROUP].reshape(-1, GROUP)
    return groups[:: max(1, len(groups) // _SAMPLED_GROUPS)].astype(np.float64)


def _is_constant(array: Array) -> bool:
    return bool(np.ptp(_sample_of(array)) == 0 and array.min() == array.max())


def _would_drown(array: Array) -> bool:
    """Say whether many of an array's numbers are tiny beside their neighbours.

    Zeros do not count, since they stay zero.
    """
    sizes = np.abs(_sample_of(array))
    is_small = sizes < _SMALL_SHARE * sizes.max(axis=1, keepdims=True)
    return bool(is_small[sizes > 0].sum() > _MAX_SMALL * np.count_nonzero(sizes))
