# @package _global_
defaults:
  - /scenarios: multicell
  - override /model: tuned_multicell

data:
  test_sites: 300  # Each takes a search.
