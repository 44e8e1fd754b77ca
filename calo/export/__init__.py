"""A policy as one traced graph, and the files that are made from it."""
