# @package _global_
# Wu et al. (2015). Their montage is channels=[C3-M2,C4-M1,O1-M2,O2-M1,RESP].
defaults:
  - override /model: sleep_index

channels: [EEG, RESP]
rate: 100
steps:
  observe: {_target_: somnotorch.data.Observe, per_octave: 2, radius: 6, rank: 10, smooth: true}
windows: {_target_: somnotorch.data.Windows, length: 2.56, cover_edges: false}
outputs: [stage]
split: {each_subject: true}
objective: val/kappa
