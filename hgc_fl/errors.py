"""The two errors that hgc-fl reports to its user: bad input, and a run that failed."""


class InputError(ValueError):
    """A file, key or flag is wrong. The message is one line: where, what, and the fix."""


class RunError(RuntimeError):
    """A run cannot go on. The message names the cause and the devices involved."""
