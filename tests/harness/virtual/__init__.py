"""The product's own server, gateways and workers, on a virtual clock and without a socket."""
