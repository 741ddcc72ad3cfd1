"""What runs in a partition's own process: the only place on a worker that imports Flower."""
