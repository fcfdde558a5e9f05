"""The options of ``sgo``."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_blackbox.domains import integer, one_of, option, real
from pyomo_blackbox.errors import OptionError
from pyomo_blackbox.surrogates.smolyak import HIGHEST_LEVEL

FINAL_SIZES = {"conservative": 0.05, "non_conservative": 0.0005}


@dataclass(frozen=True)
class SgoOptions:
    setting: str = option(
        "conservative",
        one_of(*FINAL_SIZES),
        "The paper's two settings: end at 5 % or at 0.05 % of the first region's size.",
    )
    final_size: float | None = option(
        None, real(0, 1, strict=True), "That size, in place of `setting`: the paper's ss_final."
    )
    reduction: float = option(
        0.5, real(0, 1, strict=True), "The factor by which each side shrinks: the paper's brr."
    )
    initial_level: int = option(1, integer(1), "The level of the full grid in each region.")
    max_level: int = option(3, integer(1), f"The highest level of a node, up to {HIGHEST_LEVEL}.")
    grid_weight: float = option(
        0.5,
        real(0, 1),
        "The weight in the consensus rank of a node's highest level in one variable. Its "
        "predicted value has the rest.",
    )
    pool_share: float = option(
        0.1, real(0, 1), "The share of the pool that is simulated in each inner iteration."
    )
    improvement_tol: float = option(
        1e-9,
        real(0),
        "Add no nodes beyond those whose coefficients are within this share of the values' range.",
    )
    starts: int = option(3, integer(1), "The starts from which IPOPT minimizes each polynomial.")

    def __post_init__(self) -> None:
        if not self.initial_level <= self.max_level <= HIGHEST_LEVEL:
            raise OptionError(
                f"The options must satisfy initial_level <= max_level <= {HIGHEST_LEVEL}, but they "
                f"are {self.initial_level} and {self.max_level}."
            )
