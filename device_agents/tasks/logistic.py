"""Multinomial logistic regression in NumPy."""

from device_agents.tasks.dense import Linear


class Logistic(Linear):
    """The built-in task `logistic`, which is `linear` for classes only."""
