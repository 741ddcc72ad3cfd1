"""In place of Flower's own runtime, or on top of it."""
