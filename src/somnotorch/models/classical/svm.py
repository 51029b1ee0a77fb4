"""One-versus-all RBF support vector machines: fitted by scikit-learn, kept and run as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.task import Interface
from somnotorch.models.fitted import Fitted, Standardise
from somnotorch.runtime.parallel import map_on_cores

_ABSENT = -10.0  # the decision value of a class that training did not have
_SHARPNESS = 2.0


class Svm(Fitted):
    """The kernel is ``exp(-|a - b|² / 2σ²)``.

    Parameters
    ----------
    sigma : float or "scale"
        ``scale`` is the root of half the number of features, which suits any number of them.
    c : float
        The cost of a window inside the margin.
    weighted : bool
        Give a class and the rest equal weight in each machine.
    standardise : bool
        Give each feature zero mean and unit variance over the training windows.
    """

    vectors: Tensor
    weights: Tensor
    intercepts: Tensor
    gamma: Tensor

    def __init__(
        self,
        interface: Interface,
        *,
        sigma: float | str = "scale",
        c: float = 1.0,
        weighted: bool = True,
        standardise: bool = True,
    ) -> None:
        super().__init__()
        if c <= 0 or not (sigma == "scale" or float(sigma) > 0):
            raise ValueError("c must be above 0, and sigma above 0 or scale")
        self.classes = interface.classes
        self.sigma = sigma
        self.c = c
        self.weighted = weighted
        self.standardise = standardise
        self.scaler = Standardise()
        self.declare("vectors", "weights", "intercepts", "gamma", dtype=torch.float64)

    def fit(self, x: np.ndarray, y: np.ndarray, seed: int) -> None:
        from sklearn.svm import SVC

        if self.standardise:
            self.scaler.fit([torch.from_numpy(x)])
        scaled = self.scaler(torch.from_numpy(x).to(self.gamma.device)).cpu().double().numpy()
        gamma = 1 / x.shape[1] if self.sigma == "scale" else 0.5 / float(self.sigma) ** 2

        def machine(label: int) -> Any:
            weight = "balanced" if self.weighted else None
            svc = SVC(C=self.c, gamma=gamma, class_weight=weight, cache_size=500)
            return svc.fit(scaled, y == label)

        labels = np.unique(y)
        machines = map_on_cores(machine, labels.tolist())
        weights = np.zeros((len(x), self.classes))
        intercepts = np.full(self.classes, _ABSENT)
        for label, fitted in zip(labels, machines, strict=True):
            weights[fitted.support_, label] = fitted.dual_coef_[0]
            intercepts[label] = fitted.intercept_[0]
        used = weights.any(axis=1)
        self.keep(
            vectors=scaled[used],
            weights=weights[used],
            intercepts=intercepts,
            gamma=np.float64(gamma),
        )

    def decision(self, x: Tensor) -> Tensor:
        """Each machine's decision value ``(B, classes)``."""
        x = self.scaler(x).double()
        squares = x.square().sum(1, keepdim=True) + self.vectors.norm(dim=1).square()
        squares = torch.addmm(squares, x, self.vectors.T, alpha=-2)
        return (-self.gamma * squares).exp() @ self.weights + self.intercepts

    def forward(self, x: Tensor) -> Tensor:
        """A softmax of the decision values, which calibration turns into probabilities."""
        return (_SHARPNESS * self.decision(x)).softmax(-1).float()
