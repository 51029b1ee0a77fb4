# @package _global_
# The heart rate alone: its exponent and its log wavelet spectrum.
defaults:
  - drowsiness_eigenwavelet
  - override /features: spectrum
  - _self_

channels: [heart_rate]
split: {refit: false}
