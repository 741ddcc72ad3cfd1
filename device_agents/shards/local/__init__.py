"""Data that lives on the devices: reading it, and replicating it as far as its `share` allows.

A device describes each of its shards in a `Listing` of files, all named by their content. A
`Keeper` on each device answers the server's `Survey`, fetches the replicas that plans need, and
decides by its own kit what it gives to whom. The device that some data belongs to is its *home*.
"""

SHARES = ("device", "site", "fleet")
"""How far replicas may go, from the narrowest."""


def narrowest(*shares: str) -> str:
    """Return the most restrictive of some values of `share`."""
    return min(shares, key=SHARES.index)
