"""Problems, budgets and the feasible decoding. Knows nothing of radio."""
