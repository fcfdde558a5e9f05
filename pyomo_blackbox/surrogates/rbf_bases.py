"""The radial basis functions of Costa and Nannicini, table 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Radial = Callable[[np.ndarray], np.ndarray]

_TINY = 1e-12  # Keeps derivatives finite at a node.


@dataclass(frozen=True)
class Basis:
    """A radial function, with the ``degree`` of the polynomial that it needs.

    ``value`` is (-1)^(degree + 1) phi(r), which is conditionally positive definite.
    ``slope`` is its derivative divided by r, and ``bend`` is that one's derivative divided by r.
    """

    degree: int
    value: Radial
    slope: Radial
    bend: Radial
    has_kinks: bool = False


def basis_named(name: str, shape: float = 1.0) -> Basis:
    """Return one of the ``BASES`` by name. ``shape`` is the multiquadric's gamma."""
    return {
        "linear": Basis(
            0, lambda r: -r, lambda r: -1 / (r + _TINY), lambda r: (r + _TINY) ** -3, has_kinks=True
        ),
        "cubic": Basis(1, lambda r: r * r * r, lambda r: 3 * r, lambda r: 3 / (r + _TINY)),
        "multiquadric": Basis(
            0,
            lambda r: -np.sqrt(r * r + shape**2),
            lambda r: -((r * r + shape**2) ** -0.5),
            lambda r: (r * r + shape**2) ** -1.5,
        ),
        "thin_plate": Basis(
            1,
            lambda r: r * r * np.log(r + 1e-300),
            lambda r: 2 * np.log(r + _TINY) + 1,
            lambda r: 2 / (r + _TINY) ** 2,
        ),
    }[name]


BASES = ("thin_plate", "cubic", "multiquadric", "linear")
