"""Reads a user's table or `.npz` in blocks of rows, by the same rules on a device and the server.

There are three steps, so that devices can agree on the last two without sharing a row: read
samples and raw labels (`table`, `archive`), number the classes, and standardise (`preparing`).
"""


class DataError(ValueError):
    """The data cannot be used. The message is one line: where, what, and the fix."""
