# @package _global_
# The comparison of Zabihi et al. (2018): scalograms, with the network that was made for them.
defaults:
  - arousal_distance_cnn
  - override /features: cwt
  - override /model: cnn_table3
