"""The parts of gradient training: the first model, the trial, the optimiser and the evaluation."""
