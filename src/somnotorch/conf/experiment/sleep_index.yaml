# @package _global_
# Wu et al. (2015). It takes their four EEG channels if every night has them, and else one.
defaults:
  - override /model: sleep_index

montages: [[C3-M2, C4-M1, O1-M2, O2-M1, RESP], [EEG, RESP]]
channels: ${montages.0}
rate: 100
steps:
  observe:
    {_target_: somnotorch.data.Observe, per_octave: 2, radius: 6, rank: 10, smooth: true, increments: false}
windows: {_target_: somnotorch.data.Windows, length: 2.56, cover_edges: false}
outputs: [stage]
split: {each_subject: true, refit: "${split_is:kfold}"}
