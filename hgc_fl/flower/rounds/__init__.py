"""Finds the rounds in what a ServerApp does, to show, record and resume them."""
