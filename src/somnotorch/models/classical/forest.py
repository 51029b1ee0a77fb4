"""Random forests: fitted by scikit-learn, kept and run as tensors."""

import logging
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.task import Interface
from somnotorch.models.fitted import Fitted
from somnotorch.runtime.progress import progress

log = logging.getLogger("somnotorch")


class Forest(Fitted):
    """`trees` trees, which each try √N features at a split.

    Parameters
    ----------
    min_leaf : int
        The fewest training windows in a leaf.
    cost : float, optional
        W_v of Lucas et al.: of two classes, each weighs its share of the windows, the first times
        this. A tree draws its windows by those weights. By default all windows weigh the same.
    """

    children_: Tensor
    feature: Tensor
    threshold: Tensor
    value: Tensor
    roots: Tensor
    levels: Tensor

    def __init__(
        self, interface: Interface, *, trees: int, min_leaf: int = 1, cost: float | None = None
    ) -> None:
        super().__init__()
        if min(trees, min_leaf) < 1 or (cost is not None and (cost <= 0 or interface.classes != 2)):
            raise ValueError("trees, min_leaf and cost must be above 0, and cost needs two classes")
        self.classes = interface.classes
        self.trees = trees
        self.min_leaf = min_leaf
        self.cost = cost
        #: Each input's share of the decrease in impurity. No checkpoint holds it.
        self.importances: np.ndarray | None = None
        self.declare("children_", "feature", "roots", "levels", dtype=torch.int32)
        self.declare("threshold", "value")

    def fit(self, x: np.ndarray, y: np.ndarray, seed: int) -> None:
        self.adopt([self._grow(x, y, seed)])

    def _grow(self, x: np.ndarray, y: np.ndarray, seed: int) -> Any:
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.tree import DecisionTreeClassifier

        settings = {"max_features": "sqrt", "min_samples_leaf": self.min_leaf}
        if self.cost is None:
            jobs = torch.get_num_threads()
            forest = RandomForestClassifier(self.trees, random_state=seed % 2**32, n_jobs=jobs)
            return forest.set_params(**settings).fit(x, y)
        # The windows are drawn here, because scikit-learn's class_weight does so only from its
        # release 1.8. Before, it weighs the leaves, which in a full tree hold one class anyway.
        weights = np.where(y == 0, self.cost * np.mean(y == 0), np.mean(y == 1))
        rng = np.random.default_rng(seed)
        x = np.ascontiguousarray(x, np.float32)
        trees = []
        for _ in range(self.trees):
            counts = rng.multinomial(len(y), weights / weights.sum())
            tree = DecisionTreeClassifier(random_state=int(rng.integers(2**31)), **settings)
            trees.append(tree.fit(x, y, counts.astype(float), check_input=False))
        return SimpleNamespace(estimators_=trees, classes_=np.unique(y))

    def adopt(self, forests: list[Any]) -> None:
        """Take over the trees of fitted scikit-learn forests. A leaf is its own child."""
        trees = [(tree.tree_, forest.classes_) for forest in forests for tree in forest.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree, _ in trees)])
        decreases = np.sum([tree.compute_feature_importances() for tree, _ in trees], axis=0)
        self.importances = decreases / max(decreases.sum(), 1e-12)
        children, values = [], np.zeros((roots[-1], self.classes), np.float32)
        for (tree, classes), root in zip(trees, roots, strict=False):
            pairs = np.column_stack([tree.children_left, tree.children_right])
            children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
            values[root : root + len(pairs), classes] = tree.value[:, 0] / tree.value.sum(axis=2)
        # scikit-learn compares float32 with float64 thresholds; rounding down keeps every side.
        exact = np.concatenate([tree.threshold for tree, _ in trees])
        nearest = exact.astype(np.float32)
        thresholds = np.where(nearest > exact, np.nextafter(nearest, np.float32(-np.inf)), nearest)
        self.keep(
            children_=np.concatenate(children),
            feature=np.concatenate([tree.feature for tree, _ in trees]).clip(0),
            threshold=thresholds,
            value=values,
            roots=roots[:-1],
            levels=np.arange(max(tree.max_depth for tree, _ in trees)),
        )

    def by_tree(self, x: Tensor) -> Tensor:
        """Each tree's probabilities ``(B, trees, classes)``."""
        x, node = x.float(), self.roots.expand(len(x), -1).long()
        for _ in range(len(self.levels)):
            right = x.gather(1, self.feature[node].long()) > self.threshold[node]
            node = self.children_.view(-1)[2 * node + right].long()
        return self.value[node]

    def forward(self, x: Tensor) -> Tensor:
        return self.by_tree(x).mean(dim=1)


class BalancedForests(Forest):
    """The mean of `forests` forests, each on all positives and as many negatives of its own."""

    def __init__(
        self, interface: Interface, *, forests: int, trees: int, min_leaf: int = 1
    ) -> None:
        super().__init__(interface, trees=trees, min_leaf=min_leaf)
        if forests < 1 or interface.classes != 2:
            raise ValueError("needs at least one forest, and two classes")
        self.forests = forests

    def shares(self, y: np.ndarray, seed: int) -> list[np.ndarray]:
        """Each forest's windows. Negatives that run short are dealt out again, in turn."""
        positives = np.flatnonzero(y == 1)
        negatives = np.random.default_rng(seed).permutation(np.flatnonzero(y == 0))
        each = min(len(positives), len(negatives))
        if self.forests * len(positives) > len(negatives):
            message = "%d negatives are too few for %d disjoint shares of %d;"
            message += " each is used %.1f times."
            uses = self.forests * each / len(negatives)
            log.info(message, len(negatives), self.forests, len(positives), uses)
        return [np.append(positives, share) for share in np.resize(negatives, (self.forests, each))]

    def fit(self, x: np.ndarray, y: np.ndarray, seed: int) -> None:
        shares = progress(self.shares(y, seed), "Growing forests")
        self.adopt([self._grow(x[rows], y[rows], seed + k) for k, rows in enumerate(shares)])
