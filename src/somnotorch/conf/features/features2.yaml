_target_: somnotorch.features.SelfSimilarity
parts: [univariate, cross]
j1: 1
j2: 4
