"""Reading and writing site tables."""
