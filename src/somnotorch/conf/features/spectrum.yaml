_target_: somnotorch.features.SelfSimilarity
parts: [univariate, spectrum]
j1: 1
j2: 4
decimated: false  # unlike the paper's transform, it does not depend on where a window starts
