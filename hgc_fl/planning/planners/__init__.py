"""The planners, which decide who holds and who computes each shard.

- `schemes.py`: the entry point, `make_plan`, and the paper's fixed schemes.
- `jncss.py`: the paper's Algorithm 2, which chooses a tolerance.
- `confined.py`: the paper's schemes for shards that may not leave their site or device.
- `auto.py`: the default scheme, which takes the fastest of the plans of
  - `uncoded.py`, in which each shard is computed once, and
  - `coded.py` and `coded_site.py`, in which shards are computed several times.
- `replicas.py`: adds standby replicas to a plan, for backup execution.
- `switching.py`: whether a new plan should replace the current one.
- `comparison.py`: all schemes side by side, for `hgc-fl simulate`.
"""
