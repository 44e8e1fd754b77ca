"""What calo stores, with its versions and migrations."""
