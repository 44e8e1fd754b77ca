# @package _global_
defaults:
  - /scenarios: double_ris
  - override /model: 8x256
  - override /data: paper

problem:
  printed_snr: false  # true: the SNR as the paper prints it
  bcd_sweeps: null    # of the reference; null runs to convergence
  max_boxes: 20000    # the exact solver's work limit for each site

model:
  loss_unit: 1.0  # bit/s/Hz, as in the paper
