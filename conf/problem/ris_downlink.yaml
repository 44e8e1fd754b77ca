# @package _global_
defaults:
  - /scenarios: ris_downlink
  - override /model: tuned_ris_downlink

problem:
  bits: null  # of each phase; null: any angle

data:
  train_sites: 2000  # A site has thousands of numbers.
  test_sites: 100    # Each takes a search.
