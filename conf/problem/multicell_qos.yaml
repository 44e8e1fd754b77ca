# @package _global_
defaults:
  - /scenarios: multicell_qos
  - override /model: tuned_multicell_qos

data:
  test_sites: 100  # Each takes a search.
