defaults:
  - common
  - _self_
  - trainer: default

channels: null  # in place of the model's own
