# @package _global_
# psgscoring's U-Net for the AASM's arousals. Add init=arousal_unet to fine-tune it.
defaults:
  - override /model: arousal_unet

channels: [EEG, EOG, Chin1-Chin2]
optional_channels: true
rate: 50
steps:
  scale: {_target_: somnotorch.steps.UnetScale}
# Multiples of 64 s keep every chunk on the grid of the network's pooling.
windows: {_target_: somnotorch.data.Chunks, length: 640, context: 128, frame_rate: 10}
outputs: [arousal]
target: all
# Pauses of up to 1 s are bridged, and frames are 0.1 s long.
events:
  arousal: {smoothing: 1, shortest_pause: 1.05, shortest: 3, separation: 10}
loader: {batch_size: 4, least_batches: 20}
trainer: {max_epochs: 20, check_val_every_n_epoch: 2, gradient_clip_val: 1.0}
