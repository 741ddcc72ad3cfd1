"""Predicts with a trained model, from a file or from rows in memory. It needs no network."""

from device_agents.predicting.predictor import Prediction, Predictor

__all__ = ["Prediction", "Predictor"]
