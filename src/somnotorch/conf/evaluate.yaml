defaults:
  - common
  - _self_
  - data: simulated
  - trainer: default
  - callbacks: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null
subset: auto    # all, train, val or test; auto is test if records.csv has splits, and else all
channels: null  # in place of the model's own
