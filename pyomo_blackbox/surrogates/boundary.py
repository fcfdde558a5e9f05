"""The edge between calls that pass and calls that fail, close to one point.

A call fails where a latent quadratic is positive. Its posterior, given only those signs, is found
by expectation propagation: section 3.6 of Rasmussen and Williams, "Gaussian Processes for Machine
Learning". A call on the zero level of the posterior mean rules out about half of the edges that
are still possible, which is bisection in several dimensions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from pyomo_blackbox.parameters import PARAMETERS

_SWEEPS, _DAMPING, _SETTLED = 40, 0.6, 0.03
_SHARPEST = 2.0  # In radii: the greatest curvature. Anything sharper is a corner.
_REMAINDER = 0.2  # The variance of what a quadratic leaves, against the series' next term.
_REASSIGNMENTS = 2
_LOG_ROOT = 0.5 * np.log(2 * np.pi)


class Quadratic(NamedTuple):
    """level + gradient x + x' hessian x / 2"""

    level: float
    gradient: np.ndarray
    hessian: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.level + x @ self.gradient + ((x @ self.hessian) * x).sum(axis=-1) / 2


class _Posterior(NamedTuple):
    """The mean is k(x) weights, and the data take |whitening k(x)|^2 from the prior variance."""

    log_evidence: float
    weights: np.ndarray
    whitening: np.ndarray


class _Edge(NamedTuple):
    """The posterior mean of one edge, and that with a margin for its error."""

    log_evidence: float
    mean: Quadratic
    cautious: Quadratic


def fit_boundary(points: np.ndarray, failed: np.ndarray, radius: float) -> list[Quadratic]:
    """Return functions that are all negative where a call is likely to pass.

    The evidence chooses between a flat edge, a bent one, and a corner of several.

    Args:
        points: The calls' offsets from the centre, in radii of the trust region.
        radius: As a share of the inputs' ranges, on which scale an edge is expected to bend.
    """
    least, *others = (min(c * radius, _SHARPEST) for c in PARAMETERS.edge_curvatures)
    models = [[flat := _fit_edge(points, failed, least)]]
    for curvature in sorted(set(others) - {least}):
        models.append([_fit_edge(points, failed, curvature)])
        if _log_evidence(models[-1]) < _log_evidence(models[-2]):
            break
    if len(models) == 1 or _log_evidence(models[1]) > flat.log_evidence:
        for _ in range(min(PARAMETERS.most_edges, failed.sum()) - 1):
            models.append(_fit_corner(points, failed, least, models[-1]))
            if max(models, key=_log_evidence) is not models[-1]:
                break
    return [edge.cautious for edge in max(models, key=_log_evidence)]


def _log_evidence(edges: list[_Edge]) -> float:
    """Return that of a model in which each failure has one given edge as its cause.

    Each edge gets one nat for the other ways in which the failures could be divided.
    """
    return sum(edge.log_evidence + 1 for edge in edges)


def _fit_corner(
    points: np.ndarray, failed: np.ndarray, curvature: float, edges: list[_Edge]
) -> list[_Edge]:
    """Return one more edge than these, by dividing the failures of the one that fits worst."""
    failures, count = points[failed], len(edges)
    causes = np.argmax([edge.mean(failures) for edge in edges], axis=0)
    worst = int(np.argmin([edge.log_evidence for edge in edges]))
    directions = failures / np.maximum(np.linalg.norm(failures, axis=1, keepdims=True), 1e-300)
    _, axes = np.linalg.eigh(edges[worst].mean.hessian)
    along = directions @ axes[:, -1]
    is_own = causes == worst
    causes[is_own & (along > (along[is_own].mean() if is_own.any() else 0))] = count
    for _ in range(_REASSIGNMENTS):
        groups = (np.flatnonzero(failed)[causes == cause] for cause in np.unique(causes))
        rows = [np.r_[np.flatnonzero(~failed), group] for group in groups]
        edges = [_fit_edge(points[own], failed[own], curvature) for own in rows]
        before, causes = causes, np.argmax([edge.mean(failures) for edge in edges], axis=0)
        if (before == causes).all():
            break
    return edges


def _fit_edge(points: np.ndarray, failed: np.ndarray, curvature: float) -> _Edge:
    """Return one edge. Its gradient has a prior length of one, and its terms go as a series."""
    n, products, squares = points.shape[1], points @ points.T, (points**2).sum(axis=1)
    prior = np.r_[4 * (1 + squares[failed].min()), np.ones(n)] / n  # Of level and gradient.
    bend = (curvature / n) ** 2
    covariance = prior[0] + products / n + bend * (products**2 + np.outer(squares, squares))
    remainder = _REMAINDER * curvature**4 * (squares / n) ** 3
    log_evidence, weights, whitening = _propagate(covariance, remainder, failed)
    hessian = 2 * bend * ((points.T * weights) @ points + (weights @ squares) * np.eye(n))
    affine = np.column_stack([np.ones(len(points)), points]) * prior
    level, *gradient = weights @ affine
    # The margin is the affine part's variance over its size a radius away, and so about its error.
    errors = np.diag(prior) - (whitening @ affine).T @ (whitening @ affine)
    margin = PARAMETERS.edge_margin * errors / np.sqrt(max(np.trace(errors), 1e-300))
    cautious = level + margin[0, 0], gradient + 2 * margin[0, 1:], hessian + 2 * margin[1:, 1:]
    return _Edge(log_evidence, Quadratic(level, np.array(gradient), hessian), Quadratic(*cautious))


def _propagate(covariance: np.ndarray, noise: np.ndarray, failed: np.ndarray) -> _Posterior:
    """Return the posterior of a process of which only the signs are known, by parallel updates."""
    scale = np.sqrt(covariance.diagonal() + noise)  # A sign does not depend on it.
    kernel, noise = covariance / np.outer(scale, scale), noise / scale**2 + 1e-9
    signs, (precisions, shifts) = np.where(failed, 1.0, -1.0), np.zeros((2, len(failed)))
    for sweep in range(_SWEEPS):
        roots = np.sqrt(precisions)
        factor = np.linalg.cholesky(np.eye(len(signs)) + kernel * np.outer(roots, roots))
        whitening = lapack.dtrtri(factor, lower=True)[0] * roots
        explained = whitening @ kernel
        variances = np.maximum(kernel.diagonal() - (explained**2).sum(axis=0), 1e-14)
        means = kernel @ shifts - explained.T @ (explained @ shifts)
        cavity_variances = 1 / np.maximum(1 / variances - precisions, 1e-6)
        cavity_means = cavity_variances * (means / variances - shifts)
        deviations = np.sqrt(cavity_variances + noise)
        z = signs * cavity_means / deviations
        ratios = np.exp(-z * z / 2 - _LOG_ROOT - log_ndtr(z))  # Equation (3.58).
        moves = signs * cavity_variances * ratios / deviations
        misses = np.abs(cavity_means + moves - means) / np.sqrt(variances)
        if sweep == _SWEEPS - 1 or misses.max() < _SETTLED:
            break
        kept = 1 - cavity_variances * np.clip(ratios * (z + ratios), 0, 0.999) / deviations**2
        wanted = (1 / kept - 1) / cavity_variances
        precisions += _DAMPING * (wanted - precisions)
        shifts += _DAMPING * (wanted * (cavity_means + moves) + moves / cavity_variances - shifts)
    # Equation (3.65), in a form that stays finite for a site of no precision.
    sites = np.log(cavity_variances / variances) + cavity_means**2 / cavity_variances
    sites += shifts * means - means**2 / variances
    log_evidence = (log_ndtr(z) + sites / 2 - np.log(factor.diagonal())).sum()
    weights = shifts - whitening.T @ (explained @ shifts)
    return _Posterior(float(log_evidence), weights / scale, whitening / scale)
