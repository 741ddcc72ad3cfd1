"""Reaches the boards of a fleet over ssh: `hgc-fl deploy` and `hgc-fl logs`."""
