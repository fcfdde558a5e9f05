"""The options of ``idone``."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real


@dataclass(frozen=True)
class IdoneOptions:
    surrogate: str | None = option(
        None,
        one_of("basic", "advanced"),
        "The paper's basic model, which is separable, or its advanced one, which also links each "
        "variable to the next. Default: advanced if that has at most 500 basis functions.",
    )
    regularization: float = option(
        1e-3, real(1e-9, 1e9), "λ in equation (4): how firmly the weights keep to their prior."
    )
    exploration: float | None = option(
        None,
        real(0, 1),
        "p in equation (6): the chance that a variable is moved one step away from the "
        "surrogate's minimizer. Default: 1 / n.",
    )
    revisit: bool = option(
        False,
        BOOLEAN,
        "On a noisy model, call a point again when exploration draws it again, as the paper does.",
    )
    lattice_steps: int = option(
        8,
        integer(4),
        "Steps of the lattice along a continuous variable, or an integer one whose range is "
        "above both this and 32. Large problems get fewer.",
    )
