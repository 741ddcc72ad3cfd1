"""Which of a message's arrays may be rounded, and where they lie in its work."""

from itertools import accumulate

from flwr.app import Array

from device_agents.compute.app_messages import Parcel, Terms, sizes_of, split
from device_agents.compute.partition.records import rebuild, view
from device_agents.protocol.messages import Work
from hgc_fl.flower.exchange.outgoing import Outgoing
from hgc_fl.server.bits import may_quantize
from hgc_fl.server.quantized_model import Extent


def places_of(message: Outgoing, work: Work) -> tuple[Extent, ...]:
    """Equal blobs travel once, so one that is also something else is left alone."""
    terms, parcel = Terms.from_text(work.options), work.attachments.get(message.partition)
    own = Parcel.from_bytes(parcel).instruction if parcel else None
    instruction = own or (terms.common if terms else None)
    records = list(rebuild(message.instruction.records, message.blobs).array_records.values())
    if not instruction or len(records) != 1:
        return ()
    rounded = {id(array.data): array for name, array in records[0].items() if _may(name, array)}
    parts = split(work.body)
    ends = list(accumulate(map(len, parts), initial=len(sizes_of(parts))))[1:]
    uses = list(zip(instruction.blobs, map(id, message.blobs), strict=True))
    others = {-1, *(part for part, blob in uses if blob not in rounded)}
    places = set()
    for part, blob in uses:
        if part not in others and (numbers := view(rounded[blob])) is not None:
            places.add(Extent(ends[part] - numbers.nbytes, numbers.nbytes, numbers.itemsize))
    return tuple(sorted(places))


def _may(name: str, array: Array) -> bool:
    numbers = view(array)
    return numbers is not None and may_quantize(name, numbers)
