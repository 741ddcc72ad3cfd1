"""A torch CNN on MNIST, partitioned by flwr-datasets, in the shape of a usual Flower app."""
