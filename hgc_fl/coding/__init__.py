"""Which device holds which shard, and with which coefficient (the paper's Section III)."""

from hgc_fl.coding.hierarchical import HierarchicalCode, NotDecodable

__all__ = ["HierarchicalCode", "NotDecodable"]
