defaults:
  - common
  - trainer: default
  - _self_

channels: null  # in place of the model's own

trainer:
  deterministic: false  # torch's deterministic algorithms are slower on a GPU
