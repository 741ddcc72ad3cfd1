"""Follows a strategy of either of Flower's APIs, wrapped or not, through its own loop."""
