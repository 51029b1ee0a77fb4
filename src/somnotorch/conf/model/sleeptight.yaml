_target_: somnotorch.models.Classical
reducer: {_target_: somnotorch.models.Mrmr, count: 50, bins: 8, criterion: quotient, sample: 40000}
head: {_target_: somnotorch.models.BalancedForests, forests: 10, trees: 50, min_leaf: 3}
