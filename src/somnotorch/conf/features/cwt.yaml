_target_: somnotorch.features.CwtImage
low: 0.1
high: 50
size: 50
