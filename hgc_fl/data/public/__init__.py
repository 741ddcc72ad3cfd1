"""The public datasets that `dataset` can name: downloading and reading their files."""

from hgc_fl.data.public.formats import NAMES, SHAPES, read

__all__ = ["NAMES", "SHAPES", "read"]
