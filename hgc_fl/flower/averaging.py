"""To be removed once coded_descent.py imports from `saving.model`."""

from hgc_fl.flower.saving.model import EvaluateFn

__all__ = ["EvaluateFn"]
