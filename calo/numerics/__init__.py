"""Numerical methods on many rows at once. They know nothing of problems."""
