_target_: somnotorch.features.FeatureBank
