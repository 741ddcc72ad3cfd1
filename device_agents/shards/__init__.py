"""The data on a device: how it gets there, where it is kept, and how it is read."""


class CacheError(Exception):
    """Data cannot be fetched or stored."""
