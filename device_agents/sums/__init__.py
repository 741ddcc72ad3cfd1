"""Encodes, checks and decodes sums. It does no I/O."""
