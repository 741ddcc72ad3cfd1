"""The loop over a run's rounds, its records and checkpoints, and gradient training."""
