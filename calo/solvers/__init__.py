"""Solvers that work on any problem: the learned one and the generic search."""
