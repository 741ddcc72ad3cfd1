"""The Flower side: the strategy, the grid, and the gateway's ClientApp for `flwr run`."""
