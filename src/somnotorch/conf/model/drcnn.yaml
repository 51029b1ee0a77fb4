_target_: somnotorch.models.SequenceClassifier
network: {_target_: somnotorch.models.Drcnn}
step: 1
loss_weights: {arousal: 0.5, apnea: 0.25, wake: 0.25}
optimizer: {name: adam, lr: 0.001, momentum: 0.9, weight_decay: 0, schedule: constant}
