"""Saves and restores a Flower strategy's model and state for `--resume`, without pickling."""
