"""Writes a kit for each device of a fleet, installs the kits, and checks the devices."""
