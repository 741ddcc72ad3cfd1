"""The parts of gradient training: checking a task, its first model, optimiser and evaluation."""
