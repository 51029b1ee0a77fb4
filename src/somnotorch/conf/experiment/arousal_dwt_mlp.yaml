# @package _global_
# Macias et al. (2018).
defaults:
  - override /features: dwt
  - override /model: mlp

channels: [F3-M2, F4-M1, C3-M2, C4-M1, O1-M2, O2-M1, E1-M2, Chin1-Chin2, ABD, CHEST, AIRFLOW, SaO2, ECG]
windows:
  _target_: somnotorch.data.Windows
  length: 12.5
  hop: null
  skip_start: 500
  zero_tail: true
  rules_from: 1800
split: {refit: "${split_is:kfold}"}
loader: {balance: undersample, batch_size: 64}
trainer: {max_epochs: 60}
patience: 12
