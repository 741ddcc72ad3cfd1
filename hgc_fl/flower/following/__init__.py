"""Follows a strategy, or a loop of the user's own, to find its rounds and to record them."""
