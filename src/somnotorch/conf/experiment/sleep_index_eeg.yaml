# @package _global_
# The EEG Index of Wu et al. (2015).
defaults: [sleep_index, _self_]

channels: [EEG]
