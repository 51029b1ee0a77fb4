_target_: somnotorch.features.SelfSimilarity
parts: [univariate, spectrum]
j1: 1
j2: 4
