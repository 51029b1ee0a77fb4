# @package _global_
# Lucas et al. (2022). features=features1, features2 or features3 picks the paper's feature set.
defaults:
  - override /features: features3
  - override /model: forest

channels: [heart_rate, BP, EEG, RESP]
rate: 4
windows: {_target_: somnotorch.data.Windows, length: 120, hop: 30, purity: [1, 1], cover_edges: false}
outputs: [drowsiness]
split: {repeats: 100, block: 900, refit: "${split_is:kfold}"}
