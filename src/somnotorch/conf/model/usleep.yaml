_target_: somnotorch.models.SequenceClassifier
network: {_target_: somnotorch.models.USleep, depth: 12, filters: 5, complexity: 1.67, kernel: 9, step: "${..step}"}
step: 30
optimizer: {name: adam, lr: 0.002, momentum: 0.9, weight_decay: 0, schedule: cosine}
