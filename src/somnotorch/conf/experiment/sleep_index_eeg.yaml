# @package _global_
# The EEG Index of Wu et al. (2015).
defaults: [sleep_index, _self_]

montages: [[C3-M2, C4-M1, O1-M2, O2-M1], [EEG]]
