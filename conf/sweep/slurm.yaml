# @package _global_
# A SLURM job array. Needs the `slurm` extra; set hydra.launcher.partition for your cluster.
defaults:
  - override /hydra/launcher: slurm_requeue

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 60
    cpus_per_task: 2
    mem_gb: 8
