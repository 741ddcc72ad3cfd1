"""Data that lives on the devices: reading it, and copying it as far as its `share` allows.

A device describes each of its shards in a `Listing` of files, all named by their content. A
`Keeper` on each device answers the server's `Survey`, fetches the copies that plans need, and
decides by its own kit what it gives to whom.
"""

SHARES = ("device", "site", "fleet")
"""How far copies may go, from the narrowest."""


def narrowest(*shares: str) -> str:
    return min(shares, key=SHARES.index)
