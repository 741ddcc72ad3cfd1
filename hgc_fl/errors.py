"""The two errors that hgc-fl reports to its user: bad input, and a run that failed."""


class InputError(ValueError):
    """A file, key or flag is wrong. The message is one line: where, what, and the fix."""


class RunError(RuntimeError):
    """A run cannot go on. The message names the cause and the devices involved."""


def failure_text(error: BaseException) -> str:
    """Return an error's message. That of a full disk names the file, and says what to do."""
    # An old kit's worker imports this module beside its own `device_agents`, which lacks this.
    from device_agents.shards import is_full

    if isinstance(error, OSError) and is_full(error):
        what = f"{error.filename} cannot be written" if error.filename else "a write has failed"
        return f"{what}, since the disk is full ({error.strerror}); free some space on it"
    return str(error)
