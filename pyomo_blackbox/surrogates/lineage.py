"""The successive models of one group of outputs: which calls each gets, and how much tuning."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_blackbox.surrogates.local import Axes, LocalModel, Tuning

# A fit takes cubic time. It gets more than 90 calls only as far as a full quadratic needs them.
_MOST_CALLS, _MOST_CALLS_EVER = 90, 300
_MOST_NOISY_CALLS = 150
_EXACT = 1e-4  # Of the change of an output: after a smaller error there is nothing to tune.
_SINGULAR = 1e6  # So many times the usual slope and curvature: a call at a pole.
_RETUNING = 0.02  # Of a model's calls: fewer new ones hardly move its hyperparameters.
_RENEWAL = 0.15  # Once this share of a model's calls is new, a fit from scratch competes.
_CATCHING_UP = 3.0  # In nats a fit: axes whose likelihood lags by more sit out as many fits.


class Lineage:
    """Keeps the last model in each choice of axes, from which the next one starts."""

    def __init__(self, group: slice, noisy: bool) -> None:
        self._group, self._noisy = group, noisy
        self._previous: dict[int, LocalModel] = {}
        self._lags: dict[int, float] = {}
        self._winner: LocalModel | None = None
        self._tuned_at = 0  # The number of calls at the last tuning...
        self._renewed_at = 0  # ...and at the last fit from scratch.

    def fit(
        self, inputs: np.ndarray, outputs: np.ndarray, choices: list[Axes], tuning: Tuning
    ) -> LocalModel:
        """The likeliest model over the choices of axes. The calls come oldest first."""
        outputs = outputs[:, self._group]
        near = self._nearest(inputs, choices[0])
        is_early = 0 < len(inputs) - self._tuned_at < int(_RETUNING * len(near))
        if tuning is Tuning.KEEP or is_early or self._has_foreseen(inputs[-1], outputs[-1]):
            tuning = Tuning.KEEP
        elif len(inputs) - self._renewed_at > _RENEWAL * len(near):
            tuning, self._renewed_at = Tuning.CHALLENGE, len(inputs)
        self._tuned_at = self._tuned_at if tuning is Tuning.KEEP else len(inputs)
        lags = [self._lags.get(key, 0.0) for key in range(len(choices))]
        self._lags = {key: lag - min(lags) - _CATCHING_UP for key, lag in enumerate(lags)}
        distances = np.sqrt(self._distances(inputs[near], choices[0]))
        data = inputs[near], outputs[near] if self._noisy else _tamed(outputs[near], distances)
        fitted = {
            key: LocalModel(*data, axes, self._noisy, self._previous.get(key), tuning)
            for key, axes in enumerate(choices)
            if self._lags[key] <= 0
        }
        self._previous.update(fitted)
        self._winner = min(fitted.values(), key=lambda model: model.posterior.cost)
        least = self._winner.posterior.cost
        self._lags.update({key: model.posterior.cost - least for key, model in fitted.items()})
        return self._winner

    def _has_foreseen(self, inputs: np.ndarray, outputs: np.ndarray) -> bool:
        """Whether the last model predicts this call, as that of a linear output soon does."""
        if self._winner is None:
            return False
        at_centre, predicted = self._winner.predict(np.array([self._winner.axes.centre, inputs]))
        return bool((np.abs(outputs - predicted) <= _EXACT * np.abs(outputs - at_centre)).all())

    def _nearest(self, inputs: np.ndarray, axes: Axes) -> np.ndarray:
        """Enough calls for a quadratic and as many again, nearest first.

        Likelihoods compare only on the same calls, so the last winner's metric picks them.
        """
        order = np.argsort(self._distances(inputs, axes), kind="stable")
        return order[: self._count(inputs.shape[1])]

    def _count(self, n: int) -> int:
        most = max(_MOST_CALLS, min((n + 1) * (n + 4) // 2, _MOST_CALLS_EVER))
        count = min((n + 1) * (n + 2) + 6, most)
        return max(min(3 * count, _MOST_NOISY_CALLS) if self._noisy else count, 2 * n + 2)

    def _distances(self, inputs: np.ndarray, axes: Axes) -> np.ndarray:
        last = self._winner
        if last is None:
            scaled = axes(inputs)
        else:
            scaled = replace(last.axes, centre=axes.centre)(inputs) @ last.posterior.metric.T
        return (scaled * scaled).sum(axis=1)


def _tamed(outputs: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """A call at a pole would dwarf all others under any warp. It needs only to be very large."""
    if len(outputs) < 4 or not distances[1:].all():
        return outputs
    changes, way = outputs[1:] - outputs[0], distances[1:, None]
    usual = np.maximum(*(np.median(np.abs(changes) / run, axis=0) * run for run in (way, way**2)))
    is_wild = (usual > 0) & (np.abs(changes) > _SINGULAR * usual)
    tamed = outputs[0] + np.sign(changes) * _SINGULAR * usual
    return np.vstack([outputs[0], np.where(is_wild, tamed, outputs[1:])])
