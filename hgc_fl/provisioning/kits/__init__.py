"""Writes the kits. Writing them again keeps every identity, and changes only what has changed."""

from hgc_fl.provisioning.kits.sources import Choices
from hgc_fl.provisioning.kits.writer import Provisioned, provision

__all__ = ["Choices", "Provisioned", "provision"]
