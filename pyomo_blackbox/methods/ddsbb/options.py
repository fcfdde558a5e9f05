"""The options of ``ddsbb``."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real


@dataclass(frozen=True)
class DdsbbOptions:
    estimate: str | None = option(
        None,
        one_of("objective", "outputs"),
        "What a node's estimators bound: the objective, as in the paper, or each output, with the "
        "model's algebra solved over them. Default: the outputs, unless the objective is one "
        "output with no other algebra, or the model is noisy or has over 12 integers or 30 inputs.",
    )
    multifidelity: bool = option(
        True,
        BOOLEAN,
        "Also keep each underestimator below the predictions of a support vector regression "
        "(SVR), and simulate the lowest of them. The bound is then valid more often.",
    )
    branching: str = option(
        "importance",
        one_of("longest", "importance"),
        "Bisect a node's longest side, or the variable that matters most to its SVR.",
    )
    initial_points: int | None = option(
        None, integer(1), "Latin hypercube points at the root. Default: 10 n + 1."
    )
    low_fidelity_points: int = option(
        100, integer(1), "SVR predictions in each node, with `multifidelity`."
    )
    absolute_gap: float | None = option(
        None,
        real(0),
        "Stop when the best value is within this of the bound (the paper: 0.05). With neither "
        "gap given, stop when the gap and the underestimators' misfit are within a thousandth of "
        "the spread of the best quarter of the samples; with estimated outputs, when the gap is "
        "within a thousandth of the best value.",
    )
    relative_gap: float | None = option(
        None, real(0), "Stop when the gap is at most this share of the bound (the paper: 0.001)."
    )
    relative_width: float = option(
        0.01,
        real(0, 1, strict=True),
        "Do not bisect a continuous side that is below this share of its variable's range.",
    )
    min_width: float | None = option(
        None,
        real(0, strict=True),
        "The same limit in the model's units, in place of `relative_width` (the paper: 0.05).",
    )
