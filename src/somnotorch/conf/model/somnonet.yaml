_target_: somnotorch.models.SequenceClassifier
network: {_target_: somnotorch.models.SomnoNet}
step: 30
optimizer: {name: adam, lr: 0.001, momentum: 0.9, weight_decay: 0, schedule: cosine}
