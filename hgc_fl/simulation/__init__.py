"""Gradient training on a virtual clock, in one process and without waiting.

`steady.py` times the rounds of an unchanging fleet by the runtime model. Events, traces and a
quorum need decisions, so for those `devices.py` runs the real gateways and workers.
"""
