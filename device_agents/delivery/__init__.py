"""Models that reach a device outside a round: one to be tested, and one that is published.

A short message names the model by its digest, and the child fetches it in pieces, as it does a
shard. So a round's own messages go first on every link. The parent repeats its message until it has
an answer, which covers lost messages and restarts.
"""
