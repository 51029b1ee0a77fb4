# @package _global_
# --multirun +launcher=joblib runs a sweep's jobs side by side on this machine.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher: {n_jobs: 2}
