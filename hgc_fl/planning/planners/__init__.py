"""The planners, which decide who holds and who computes each shard."""
