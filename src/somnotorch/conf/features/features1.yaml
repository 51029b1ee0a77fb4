_target_: somnotorch.features.SelfSimilarity
parts: [univariate]
j1: 1
j2: 4
