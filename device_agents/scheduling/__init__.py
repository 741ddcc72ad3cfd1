"""Scheduling within a round."""
