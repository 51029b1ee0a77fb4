data:
  name: folder
  root: null
  target: all
  coding: null
  epoch: null
  labels: null
  scorer: null
  times: null
  trim_wake: null
  resolution: null
  marks: null
  scored: null
  split: null
  cohort: null
  _target_: null
  also: []
montage:
  map: {}
  units: {}
  spellings: null
cache: auto
cache_limit: null
output: run
trust: false
experiment_name: night_net
tags: []
seed: 0
resume: false
init: null
ensemble: 1
patience: null
objective: val/auprc
channels:
- C3-M2
montages: []
optional_channels: true
rate: 32
rates:
  effort: 8
  airflow: 32
  spo2: 1
  pulse: 1
  level: 1
steps:
  hum: null
  scale:
    _target_: somnotorch.data.RollingScale
    minutes: 18
    levels: true
    absolute:
    - spo2
    - pulse
windows:
  _target_: somnotorch.data.Chunks
  length: 120
  context: 300
features: null
outputs:
- arousal
target: all
smoothing: 0
subsets: []
split:
  val: 0.2
  refit: false
  test: 0.2
  folds: 5
  fold: null
  repeats: 25
  block: 300
  margin: 30
  each_subject: false
  seed: 0
  name: auto
loader:
  batch_size: 2
  batch_seconds: 0
  balance: none
  epoch_size: 500000
  least_batches: 4
  workers: 0
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_epochs: 4
  check_val_every_n_epoch: 1
  max_steps: -1
  limit_train_batches: null
  gradient_clip_val: 1.0
  deterministic: warn
  log_every_n_steps: 20
  enable_progress_bar: true
logger: null
callbacks: {}
model:
  _target_: somnotorch.models.NightModel
  network:
    _target_: somnotorch.models.NightNetwork
    front_end: bands
    channel_width: 4
    width: 8
    spans:
    - 1
    - 2
    - 4
    - 8
    - 32
    - 128
    coarse_from: 8
    block: means
    stride: 1
    memory: 45
    dropout: 0.1
  loss_weights:
    arousal: 2
    apnea: 1
    stage: 1
  augment:
    gain: 0.2
    flip: 0.5
    shift: 0.25
    swap: 0.1
    drop: 0.15
    subset: 0.2
    oximeter: 0
    lag: 0
  optimizer:
    name: adamw
    lr: 0.003
    momentum: 0.9
    weight_decay: 0.05
    schedule: cosine
