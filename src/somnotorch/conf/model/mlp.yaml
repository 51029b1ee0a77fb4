_target_: somnotorch.models.WindowClassifier
network:
  _target_: somnotorch.models.Mlp
  hidden: [200, 100]
  dropout: 0.3
optimizer: {name: adam, lr: 0.0001, momentum: 0.9, weight_decay: 0, schedule: constant}
standardise: true
l2: 0.01
