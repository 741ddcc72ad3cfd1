"""The runtime model: how long a round takes under a plan, given the devices' timings."""
