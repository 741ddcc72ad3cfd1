"""Decides who holds and who computes each shard, from how fast the devices are. It does no I/O.

- `model/` predicts how long a round takes under a plan, given the devices' timings.
- `planners/` make plans, which they judge with that model.
- `estimators/` fit the timings to what a run measures.
- `tuning.py` has the tuning constants of all three.
"""
