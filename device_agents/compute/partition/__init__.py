"""The code of a partition's own process, the only place on a worker that imports Flower."""
