# @package _global_
defaults:
  - /scenarios: double_ris_multiuser
  - override /model: tuned_double_ris_multiuser

data:
  test_sites: 100  # Each takes a search.
