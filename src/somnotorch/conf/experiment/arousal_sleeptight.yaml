# @package _global_
# Bhattacharjee et al. (2018). Add split=kfold for the paper's five folds.
defaults:
  - override /features: bank
  - override /model: sleeptight

channels: [F3-M2, F4-M1, C3-M2, C4-M1, O1-M2, O2-M1, E1-M2, Chin1-Chin2, ABD, CHEST, AIRFLOW, SaO2, ECG]
steps:
  filters: {_target_: somnotorch.data.SensorFilters, mains: [50, 60]}
  cancel: {_target_: somnotorch.data.CancelArtefacts, taps: 8, forgetting: 0.999}
  mark: {_target_: somnotorch.data.MarkCycles}
  # Beyond the paper; steps.around=null leaves it out.
  around: {_target_: somnotorch.data.Surroundings, seconds: 60}
windows: {_target_: somnotorch.data.Windows, length: 20, hop: 18, purity: [1, 0.8]}
smoothing: 5
split: {refit: "${split_is:kfold}"}
