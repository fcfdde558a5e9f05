"""The options of ``rbfopt``."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_blackbox.domains import BOOLEAN, integer, one_of, option, real
from pyomo_blackbox.surrogates.rbf_bases import BASES


@dataclass(frozen=True)
class RbfoptOptions:
    basis: str = option(
        "auto",
        one_of("auto", *BASES),
        "The radial basis function. 'auto' chooses by cross-validation in every cycle.",
    )
    shape: float = option(1.0, real(0, strict=True), "The multiquadric's gamma.")
    initial_points: int | None = option(
        None, integer(1), "The size of each Latin hypercube. Default: n + 1."
    )
    global_steps: int = option(5, integer(1), "The global steps of a cycle: the paper's kappa.")
    infstep: bool = option(False, BOOLEAN, "Begin each cycle with a step of pure exploration.")
    dynamic_target: bool = option(
        True, BOOLEAN, "Measure later targets of a cycle from lower values than the largest."
    )
    restricted_search: bool = option(
        True, BOOLEAN, "Keep the later global steps near the interpolant's minimizer."
    )
    repeat_local: bool = option(False, BOOLEAN, "Repeat a local step that improved the best value.")
    restart_cycles: int = option(
        5, integer(0), "Restart after so many cycles without improvement. 0: never."
    )
    min_improvement: float = option(
        1e-3,
        real(0),
        "The relative gain that counts as an improvement, for restarts and for confirming a "
        "low-fidelity point.",
    )
    min_distance: float = option(
        1e-5, real(0), "The least distance between two points, as a share of the ranges."
    )
    domain_ratio: float = option(
        5.0, real(1), "Scale each variable by its own range if the ranges differ more than this."
    )
    log_threshold: float = option(
        1e6, real(0), "Fit logarithms if the median exceeds the lowest value by more than this."
    )
    clip_ratio: float = option(
        1e3, real(1), "Clip values at the median if their magnitudes differ more than this."
    )
    fast_iterations: int | None = option(
        None, integer(0), "The most steps that use low_fidelity. Default: 20 (n + 1)."
    )
    fast_restarts: int = option(2, integer(1), "Stop using low_fidelity at this restart.")
