"""The estimators, which fit the runtime model's timings to what a run measures.

- `fleet.py`: the entry point, `estimate`, which turns timing samples into a profile of the fleet.
- `speeds.py`: a worker's time for a shard, and its jitter.
- `links.py`: a link's delay, losses and rate.
- `series.py`: the statistics of a series of durations that those two use.
- `costs.py`: how long each of an app's partitions takes on each board, for scheduling a round.
"""
