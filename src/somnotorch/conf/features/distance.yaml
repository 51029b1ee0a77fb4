_target_: somnotorch.features.DistanceImage
delay: 37
dimension: 2
size: 50
