"""Rounds that do not wait for slow boards. docs/quorum.md has the method.

rounds.py    when a round may end, and who is asked in it
offsets.py   the estimates of late updates
damping.py   what keeps those stable under server momentum
batches.py   smaller batches for slow boards, in gradient training
"""
