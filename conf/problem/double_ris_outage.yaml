# @package _global_
defaults:
  - /scenarios: double_ris_outage
  - override /model: tuned_double_ris_outage

data:
  test_sites: 300  # Each takes a search.
