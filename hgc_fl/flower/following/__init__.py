"""Finds the rounds of an unchanged ServerApp, so that they can be recorded, summed and resumed.

`Federation` holds a grid's state, and gives each batch of messages to a `RoundTracker`. `hooks.py`
notices when a strategy starts, and a `StrategyTracker` for its API then intercepts its methods.
Messages that are sent outside any strategy go to a `CustomLoopTracker`.
"""
