"""Copies an app's files into the store, so that they can be replicated after they have changed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from itertools import chain

from device_agents.shards.listing import Entry
from device_agents.shards.local import databases
from device_agents.shards.readers.file_prefix import FilePrefix
from device_agents.shards.store import Store


def most_at_risk(times: Mapping[str, int]) -> Iterator[str]:
    """Yield the names of files, given their times, from both ends inwards.

    A logger rewrites or rotates its newest files, and a recorder deletes its oldest.
    """
    by_age = sorted(times, key=times.__getitem__)
    yield from dict.fromkeys(chain.from_iterable(zip(reversed(by_age), by_age)))


def take_snapshot(file: FilePrefix, store: Store, durable: bool = True) -> Entry:
    """Copy a file into the store, and return its entry. A `durable` one outlasts a power cut."""
    partial = store.incoming("own-snapshot")
    store.clear_incoming(f"{partial.name}*")
    if databases.is_database(file.path):
        databases.copy_database(file.path, partial)
        digest = FilePrefix.of(partial).digest()
    else:
        content = hashlib.sha256()
        with partial.open("wb") as copy:
            for block in file.blocks():
                content.update(block)
                copy.write(block)
        digest = content.hexdigest()
    entry = Entry("", digest, partial.stat().st_size)
    store.accept(partial, store.file(digest), durable)
    return entry
