"""The data on a device: how it gets there, and where it is kept."""
