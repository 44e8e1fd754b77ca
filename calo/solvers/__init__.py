"""Solvers that work on any problem, and running any solver by name."""
