"""Encodes, checks and decodes the coded sums that workers and gateways send. It does no I/O."""
