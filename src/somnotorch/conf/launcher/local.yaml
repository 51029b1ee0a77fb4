# @package _global_
# --multirun +launcher=local goes through submitit as +launcher=slurm does, but on this machine.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher: {timeout_min: 1440}
