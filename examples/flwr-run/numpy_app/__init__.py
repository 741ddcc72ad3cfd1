"""Federated logistic regression on the digits, in NumPy."""
