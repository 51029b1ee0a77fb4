_target_: somnotorch.models.Classical
head: {_target_: somnotorch.models.Svm, sigma: scale, c: 1, weighted: true, standardise: true}
max_windows: 12000  # fitting takes time with the square of this
