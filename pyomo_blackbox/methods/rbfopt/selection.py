"""Automatic model selection by order-based cross-validation (section 3)."""

from __future__ import annotations

import numpy as np

from pyomo_blackbox.methods.rbfopt.nodes import Model, Nodes
from pyomo_blackbox.methods.rbfopt.options import RbfoptOptions
from pyomo_blackbox.surrogates.rbf_bases import BASES

_LOCAL_SHARE, _GLOBAL_SHARE = 0.1, 0.7
_SMOOTHINGS = (1e-2, 1e-3, 1e-1, 1.0)


def order_errors(values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """q_kj: by how many places each left-out point is misranked, lowest value first."""
    order = np.argsort(values, kind="stable")
    ranked, predicted = values[order], predictions[order]
    places = np.searchsorted(ranked, predicted) - (ranked < predicted)
    return np.abs(places - np.arange(len(values)))


def select_models(
    nodes: Nodes, values: np.ndarray, options: RbfoptOptions, noisy: bool
) -> tuple[Model, Model]:
    """The model for global steps and the one for local steps."""
    names = BASES if options.basis == "auto" else (options.basis,)
    models = [Model(name) for name in names]
    if noisy:
        models = [Model(name, smoothing) for name in names[:2] for smoothing in _SMOOTHINGS]
    if len(models) == 1 or len(nodes) <= nodes.points.shape[1] + 2:
        return models[0], models[0]
    predictions = np.array([nodes.system(model).leave_one_out(values) for model in models])
    if noisy:
        # The lowest values are the luckiest, so ranking them well proves nothing.
        best = models[int(np.square(predictions - values).sum(axis=1).argmin())]
        return best, best
    errors = np.array([order_errors(values, row) for row in predictions])
    for_global, for_local = (
        models[int(errors[:, : max(int(share * len(values)), 1)].mean(axis=1).argmin())]
        for share in (_GLOBAL_SHARE, _LOCAL_SHARE)
    )
    return for_global, for_local
