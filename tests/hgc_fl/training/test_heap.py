import gc
import weakref

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from hgc_fl.training.heap import Heap


def test_flowers_records_are_freed_when_memory_has_grown(monkeypatch):
    sizes = iter([100, 105, 115])
    monkeypatch.setattr("hgc_fl.training.heap.anonymous_bytes", lambda: next(sizes))
    frozen, heap = gc.get_freeze_count(), Heap()
    content = RecordDict({"arrays": ArrayRecord([np.zeros(3)])})
    gc.collect()  # It is now in the oldest generation, as it is after a round.
    arrays = weakref.ref(content.array_records["arrays"])
    del content
    kept = []
    for _ in range(3):
        heap.after_round()
        kept.append(arrays() is not None)
    heap.close()
    assert (kept, gc.get_freeze_count()) == ([True, True, False], frozen)
