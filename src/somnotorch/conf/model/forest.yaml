_target_: somnotorch.models.Classical
head: {_target_: somnotorch.models.Forest, trees: 50, min_leaf: 1, cost: null}
