_target_: somnotorch.features.DistanceImage
delay: 37
dimension: 2
size: 50
normalise: image  # after resizing; matrix normalises before, as the paper does
