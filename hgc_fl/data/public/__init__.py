"""The public datasets that have a name: their files' formats, and downloading them."""

from hgc_fl.data.public.formats import NAMES, SHAPES, read

__all__ = ["NAMES", "SHAPES", "read"]
