defaults: [svm, _self_]

# by_split gives its first value under a split within nights, and else its second.
head:
  sigma: ${by_split:1,scale}
reducer:
  _target_: somnotorch.models.DiffusionEmbedding
  scale: 30
  per_point: true
  neighbours: null
  delta: 0.01
  least: ${by_split:10,20}
  most: 20
  landmarks: 3000
  whole_night: true
  observations: ${by_split:false,true}
