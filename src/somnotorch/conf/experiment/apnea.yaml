# @package _global_
# Apneas and hypopneas from SpO2, the heart rate or both: the recipe of the shipped model.
defaults:
  - override /model: apnea

channels: [SaO2, heart_rate]
optional_channels: true
subsets: [[SaO2], [heart_rate]]
rate: 1
rates: {spo2: 1, pulse: 1}
windows: {_target_: somnotorch.data.Chunks, length: 1800, context: 780}
outputs: [apnea]
desaturations: true
loader: {batch_size: 8, least_batches: 20}
split: {val: "${either:${split_is:random_windows},0,0.15}"}
trainer: {max_epochs: 12, check_val_every_n_epoch: 3, gradient_clip_val: 1.0}
