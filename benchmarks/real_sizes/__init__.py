"""Papers at their own sizes and in their own units, each beside a method that owes nothing to calo.

Each module has a `problem`, its `sites`, and `by_hand`, from the sites to their best objectives.
"""
