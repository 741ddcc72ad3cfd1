import pytest

from hgc_fl.fleet import load_fleet
from tests.harness.virtual.fleet import VirtualFleet


@pytest.fixture
def virtual(write):
    """Return a virtual fleet with sites g1, g2, ... of `sizes` workers w-1, w-2, ..."""

    def virtual(sizes, shards, coding="", board="shard-ms = 100, jitter-ms = 5", site="", **keys):
        text = f"[training]\nshards = {shards}\npatience-s = 20\n[coding]\n{coding}\n"
        for number, size in enumerate(sizes, 1):
            workers = (f'{{ name = "w-{n + 1}", {board}, transfer-ms = 5 }}' for n in range(size))
            text += f'[[gateway]]\nname = "g{number}"\ntransfer-ms = 5\n{site}\n'
            text += f"worker = [{', '.join(workers)}]\n"
        return VirtualFleet(load_fleet(write(text)), **keys)

    return virtual
