"""Map the operating window of a stochastic simulation with probabilistic branch and bound.

No two batches of a fermenter are alike: the inoculum varies and the temperature drifts. An
operator needs to know not just the best set point, but how far from it the plant may be run
before the loss shows above that noise. ``pbnb`` returns these regions.
"""

import random
from math import exp

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

STEPS = 12


class Fermenter:
    def __init__(self, seed):
        self.random = random.Random(seed)

    def __call__(self, set_point, hours):
        """The titre of one batch in g/L. Warmth speeds growth, and also the product's decay."""
        cells, titre, drift = self.random.lognormvariate(-3, 0.1), 0.0, 0.0
        step = hours / STEPS
        for _ in range(STEPS):
            drift = 0.7 * drift + self.random.gauss(0, 0.4)
            temperature = set_point + drift
            growth = 0.5 * exp(-(((temperature - 36) / 7) ** 2))
            decay = 0.04 * exp((temperature - 33) / 4)
            cells /= cells + (1 - cells) * exp(-growth * step)
            titre = (titre + 2 * cells * step) * exp(-decay * step)
        return titre


def build_model():
    m = pyo.ConcreteModel()
    m.set_point = pyo.Var(bounds=(24, 42))
    m.hours = pyo.Var(bounds=(12, 120))
    m.fermenter = ExternalBlackBox(
        function=Fermenter(seed=1), inputs=[m.set_point, m.hours], noisy=True
    )
    turnaround = 4
    m.productivity = pyo.Objective(
        expr=m.fermenter.output / (m.hours + turnaround), sense=pyo.maximize
    )
    return m


def draw(m, regions):
    """The window in characters: hours to the right, the set point upward."""
    lower = np.array([region.lower for region in regions])
    upper = np.array([region.upper for region in regions])
    for set_point in np.arange(m.set_point.ub - 0.5, m.set_point.lb, -1):
        points = [(set_point, hours) for hours in np.arange(m.hours.lb + 1, m.hours.ub, 2)]
        inside = [((lower <= point) & (point <= upper)).all(axis=1).any() for point in points]
        print(f"{set_point:5.1f} °C  " + "".join("#" if mark else "." for mark in inside))
    print(f"{'':10}{m.hours.lb} h{m.hours.ub:>48} h")


def main():
    m = build_model()
    results = pyo.SolverFactory("pbnb").solve(m, max_evals=60_000, min_diameter=0.02, refine=False)
    window = results.blackbox.level_set

    draw(m, window.regions)
    print(f"Best: {pyo.value(m.set_point):.1f} °C for {pyo.value(m.hours):.0f} h,", end=" ")
    print(f"{pyo.value(m.productivity):.3f} g/L/h, from {results.blackbox.n_evals} batches")
    for name, (low, high) in window.ranges.items():
        print(f"Window of {name}: {low:.1f} to {high:.1f}")
    print(f"It holds {window.volume_ratio:.1%} of all settings, and meets", end=" ")
    print(f"the best {window.delta:.0%} with probability at least {window.probability:g}.")


if __name__ == "__main__":
    main()
