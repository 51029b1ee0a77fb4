defaults: [svm, _self_]

reducer:
  _target_: somnotorch.models.DiffusionEmbedding
  scale: 30
  neighbours: null
  delta: 0.01
  least: 10
  most: 20
  landmarks: 4000
  whole_night: true
