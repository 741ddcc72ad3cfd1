"""Calibrates a sensor across stations, of which one is broken."""
