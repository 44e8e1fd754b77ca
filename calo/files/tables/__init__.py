"""Tables of cells: a file for each format."""
