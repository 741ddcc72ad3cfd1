"""`hgc-fl deploy` and `serve` on boards with a booted systemd. It needs root."""
