# Zabihi et al. (2018), Table 1.
_target_: somnotorch.models.WindowClassifier
network:
  _target_: somnotorch.models.Cnn
  kernels: [5, 5, 5, 5]
  filters: [16, 32, 64, 128]
  pooled: 2
  hidden: [100, 100]
  dropout: 0.2
optimizer: {name: sgd, lr: 0.01, momentum: 0.9, weight_decay: 0.0001, schedule: constant}
