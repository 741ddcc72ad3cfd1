"""Runs the user's code: the gradients of a task, or a Flower ClientApp."""
