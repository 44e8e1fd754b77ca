"""Saving and loading trained policies."""
