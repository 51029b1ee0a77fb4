# @package _global_
# The Respiratory Index of Wu et al. (2015).
defaults: [sleep_index, _self_]

montages: [[RESP]]
