# @package _global_
# SomnoNet (Guo and Sun 2026): stages from one EEG in microvolts. Add init=somnonet to fine-tune it.
defaults:
  - override /model: somnonet

channels: [EEG]
rate: 125
steps:
  centre: {_target_: somnotorch.steps.RemoveMedian}
windows: {_target_: somnotorch.data.Chunks, length: 600, context: 60}
outputs: [stage]
loader: {batch_size: 2, batch_seconds: 1200, least_batches: 20}
trainer: {max_epochs: 12, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
