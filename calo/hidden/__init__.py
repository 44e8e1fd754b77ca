"""Problems with hidden parameters, as ordinary problems on draws of them."""
