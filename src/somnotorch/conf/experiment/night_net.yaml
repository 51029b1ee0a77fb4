# @package _global_
# One network for arousals, apneas and stages. It uses those channels and labels that the data has.
defaults:
  - override /model: night_net

channels: [F3-M2, F4-M1, C3-M2, C4-M1, O1-M2, O2-M1, E1-M2, Chin1-Chin2, ABD, CHEST, AIRFLOW, SaO2, ECG]
optional_channels: true
rate: 128
rates: {effort: 8, airflow: 32, spo2: 1, pulse: 1, level: 1}
steps:
  hum: {_target_: somnotorch.data.LowPass, stop: 49.5}
  scale: {_target_: somnotorch.data.RollingScale, minutes: 18, levels: true, absolute: [spo2, pulse]}
windows: {_target_: somnotorch.data.Chunks, length: 600, context: 300}
outputs: [arousal, apnea, stage]
ensemble: ${either:${init},null,3}
loader: {batch_size: 2, batch_seconds: 1200, least_batches: 36}
trainer: {max_epochs: 12, check_val_every_n_epoch: 4, gradient_clip_val: 1.0}
