"""The version of all three packages. It lives here because a device has only this one."""

__version__ = "0.1.0"
