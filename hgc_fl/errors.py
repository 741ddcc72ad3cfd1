"""The two ways in which hgc-fl gives up: on its input, or on a run."""


class InputError(ValueError):
    """A file, key or flag is wrong. The message is one line: where, what, and the fix."""


class RunError(RuntimeError):
    """A run cannot go on. The message names the cause and the devices involved."""
