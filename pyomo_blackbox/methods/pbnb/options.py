"""The options of ``pbnb``."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_blackbox.domains import integer, one_of, option, real


@dataclass(frozen=True)
class PbnbOptions:
    alpha: float = option(
        0.25, real(0, 1, strict=True), "The error rate α in the probability bounds."
    )
    delta: float = option(
        0.1,
        real(0, 1, strict=True),
        "The closeness δ: the level set is this share of the space, where the objective is best.",
    )
    branches: int = option(3, integer(2), "The number M of parts that a region is cut into.")
    alpha_schedule: str = option(
        "halved",
        one_of("halved", "fixed"),
        "The error rate of iteration k: α / 2^k, or α / `max_iterations` throughout.",
    )
    max_iterations: int | None = option(
        None,
        integer(1),
        "The limit K₀ on iterations. Default: as many as make every region unbranchable.",
    )
    min_diameter: float = option(
        0.01,
        real(0, 1, strict=True),
        "A region is unbranchable once each integer has one value, and its diagonal in the "
        "continuous variables is below this share of the whole space's.",
    )
