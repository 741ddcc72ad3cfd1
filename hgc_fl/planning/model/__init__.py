"""The runtime model: how long a round takes under a plan, given the devices' timings.

- `profile.py`: the inputs of planning, which are the timings, the policy and the shards' facts.
- `plan.py`: the output, which says who holds and who computes each shard.
- `delays.py`: random delays of transfers and computations, for many rounds at once.
- `shared_link.py`: what a link of limited rate adds when several replies share it.
- `rounds.py`: whole rounds under a plan, from those delays.
"""
