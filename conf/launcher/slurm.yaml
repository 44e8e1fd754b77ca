# @package _global_
# A Slurm job array. Needs the slurm extra, and a working folder that all nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null  # your cluster's, as hydra.launcher.partition=NAME
    timeout_min: 60
    cpus_per_task: 1  # raise it together with `threads`
    mem_gb: 4
    array_parallelism: 12
