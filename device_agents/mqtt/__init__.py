"""Carries messages over a broker."""
