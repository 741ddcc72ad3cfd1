"""The shards that gateways can fetch from the server."""

import hashlib
from collections.abc import Callable

from device_agents.protocol.arrays import Arrays, pack
from device_agents.protocol.messages import (
    Fetch,
    Piece,
    ShardFile,
)
from device_agents.shards.store import PIECE_BYTES
from hgc_fl.server.device_data import DeviceData


class ShardStore:
    """Serves shards to gateways: the server's packed dataset, or its replicas of devices' data.

    `shard` returns the arrays of each of the `count` shards of the server's dataset. `on_devices`
    is given instead where the data lives on the devices. A Flower app that loads its own data has
    neither.
    """

    def __init__(
        self,
        count: int = 0,
        shard: Callable[[int], Arrays] = lambda _: {},
        on_devices: DeviceData | None = None,
    ) -> None:
        self.on_devices = on_devices
        packed = [pack(shard(index)) for index in range(count)]
        self.files = tuple(
            ShardFile(index, hashlib.sha256(data).hexdigest(), len(data))
            for index, data in enumerate(packed)
        )
        self._data = {file.digest: data for file, data in zip(self.files, packed, strict=True)}

    def piece(self, request: Fetch) -> Piece | None:
        """Return the bytes of a file that `request` asks for, or None if the server lacks them."""
        if self.on_devices:
            return self.on_devices.store.piece(request)
        data = memoryview(self._data.get(request.digest, b""))
        if not 0 <= request.offset < len(data):
            return None
        return Piece(request.digest, request.offset, data[request.offset :][:PIECE_BYTES])
