# @package _global_
# Apneas and hypopneas from SpO2, the heart rate or both: the recipe of the shipped model.
defaults:
  - override /model: night_net

channels: [SaO2, heart_rate]
optional_channels: true
subsets: [[SaO2], [heart_rate]]
rate: 1
rates: {spo2: 1, pulse: 1}
windows: {_target_: somnotorch.data.Chunks, length: 1800, context: 780}
outputs: [apnea]
model:
  network: {width: 48, block: dilated, stride: 6, spans: [1, 2, 4, 8, 16, 32], coarse_from: null, memory: 240, dropout: 0.05}
  augment: {gain: 0.2, flip: 0, shift: 0, swap: 0, drop: 0.4, subset: 0, oximeter: 0.5, lag: 6}
  optimizer: {lr: 0.004}
loader: {batch_size: 8, least_batches: 20}
split: {val: 0.15}
trainer: {max_epochs: 12, check_val_every_n_epoch: 3, gradient_clip_val: 1.0}
objective: val/auroc
