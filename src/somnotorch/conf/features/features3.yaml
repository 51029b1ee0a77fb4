_target_: somnotorch.features.SelfSimilarity
parts: [univariate, eigen]
j1: 1
j2: 4
