"""To be removed once coded_descent.py imports from `saving.model`."""

from hgc_fl.flower.saving.model import to_arrays, to_record

__all__ = ["to_arrays", "to_record"]
