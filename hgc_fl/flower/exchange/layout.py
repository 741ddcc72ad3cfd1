"""Finds the arrays of a model that may be quantized, as byte ranges of `Work.body`."""

from collections.abc import Collection
from itertools import accumulate

from device_agents.compute.app_messages import Parcel, Terms, sizes_of, split
from device_agents.compute.partition.records import rebuild, view
from device_agents.protocol.messages import Work
from hgc_fl.flower.exchange.outgoing import OutgoingMessage
from hgc_fl.server.quantized_model import Extent


def quantizable_extents(
    message: OutgoingMessage, work: Work, names: Collection[str]
) -> tuple[Extent, ...]:
    """Return the byte ranges of `work.body` that hold the arrays of `message` with these `names`.

    There are none unless the message has exactly one `ArrayRecord`. Equal arrays travel only once,
    so bytes that also stand for something that must stay exact are left out.
    """
    terms, parcel = Terms.from_text(work.options), work.attachments.get(message.partition)
    own = Parcel.from_bytes(parcel).instruction if parcel else None
    instruction = own or (terms.common if terms else None)
    records = list(rebuild(message.instruction.records, message.blobs).array_records.values())
    if not instruction or len(records) != 1:
        return ()
    quantizable = {id(array.data): array for name, array in records[0].items() if name in names}
    parts = split(work.body)
    ends = list(accumulate(map(len, parts), initial=len(sizes_of(parts))))[1:]
    uses = list(zip(instruction.blobs, map(id, message.blobs), strict=True))
    excluded = {-1, *(part for part, blob in uses if blob not in quantizable)}
    extents = set()
    for part, blob in uses:
        if part not in excluded and (numbers := view(quantizable[blob])) is not None:
            extents.add(Extent(ends[part] - numbers.nbytes, numbers.nbytes, numbers.itemsize))
    return tuple(sorted(extents))
