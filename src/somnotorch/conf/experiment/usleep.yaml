# @package _global_
# U-Sleep (Perslev et al. 2021): one EEG and one EOG channel, 35 epochs at a time.
defaults:
  - override /model: usleep

channels: [EEG, EOG]
rate: 128
steps:
  scale: {_target_: somnotorch.steps.RobustScale, clip: 20}
windows: {_target_: somnotorch.data.Chunks, length: 1050, context: 120}
outputs: [stage]
loader: {batch_size: 2, batch_seconds: 1920, least_batches: 20}
trainer: {max_epochs: 12, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
