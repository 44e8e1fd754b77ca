"""One page of tables and figures from run folders. It needs no problem code."""
