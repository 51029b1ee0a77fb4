# The small night network of the shipped apnea model. night_net.yaml explains the settings.
_target_: somnotorch.models.NightModel
network:
  _target_: somnotorch.models.NightNetwork
  front_end: learned
  channel_width: 32
  width: 48
  spans: [1, 2, 4, 8, 16, 32]
  block: dilated
  stride: 6
  memory: 240
  dropout: 0.05
loss_weights: {arousal: 2, apnea: 1, stage: 1}
augment: {gain: 0.2, flip: 0, shift: 0, swap: 0, drop: 0.4, subset: 0, oximeter: 0.5, lag: 6}
optimizer: {name: adamw, lr: 0.004, momentum: 0.9, weight_decay: 0.05, schedule: cosine}
