_target_: somnotorch.models.SequenceClassifier
network: {_target_: somnotorch.models.ArousalUnet}
step: 0.02
optimizer: {name: adam, lr: 0.0001, momentum: 0.9, weight_decay: 0, schedule: cosine}
