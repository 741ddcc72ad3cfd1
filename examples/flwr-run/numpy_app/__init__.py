"""Federated logistic regression, in NumPy."""
