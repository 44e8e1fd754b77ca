"""From a table of any format to checked sites."""
