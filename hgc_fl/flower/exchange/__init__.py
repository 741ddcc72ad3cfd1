"""Flower's messages to the partitions, and their replies, as sums of the coordinator."""
