# @package _global_
# Zabihi et al. (2018). Add split=kfold for the paper's three folds.
defaults:
  - override /features: distance
  - override /model: cnn_table1

channels: [C3-M2, ABD, SaO2]
windows: {_target_: somnotorch.data.Windows, length: 30, hop: 5}
split: {folds: 3, refit: "${split_is:kfold}"}
loader: {balance: bootstrap}
trainer: {max_epochs: 15}
patience: 5
