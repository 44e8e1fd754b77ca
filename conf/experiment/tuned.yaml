# @package _global_
# The recipe of the problem's shipped model: no labels, fresh sites from its widest scenario.
defaults:
  - override /model: tuned_${problem}
  - override /data: base
