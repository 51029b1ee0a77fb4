# @package _global_
# DRCNN (Pourbabaee et al. 2019), the winner of the 2018 Challenge. Add init=drcnn to fine-tune it.
defaults:
  - override /model: drcnn

channels: [F3-M2, F4-M1, C3-M2, C4-M1, O1-M2, O2-M1, E1-M2, Chin1-Chin2, ABD, CHEST, AIRFLOW, SaO2]
optional_channels: true
rate: 200
steps:
  scale: {_target_: somnotorch.steps.DrcnnScale}
# A chunk is the whole night, up to the seven days that a recording can last.
windows: {_target_: somnotorch.data.Chunks, length: 604800, interpolate: true}
outputs: [arousal, apnea, wake]
target: challenge
events:
  arousal: {shortest: 10}
  apnea: {shortest: 10}
loader: {batch_size: 1, epoch_size: 100}
trainer: {max_epochs: 50}
