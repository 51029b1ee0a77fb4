defaults:
  - common
  - data: simulated
  - trainer: default
  - callbacks: none
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null
subset: auto    # all, train, val or test; auto is test if records.csv has splits, and else all
channels: null  # in place of the model's own
stage_classes: null  # 4, 3 or 2 groups the model's answers and the scorer's stages

loader:
  workers: null  # processes that read nights; null takes the spare cores on a GPU, none on a CPU

trainer:
  deterministic: false  # torch's deterministic algorithms are slower on a GPU
