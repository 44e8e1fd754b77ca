"""Judging solvers: gaps, paired statistics, sensitivity and speed."""
