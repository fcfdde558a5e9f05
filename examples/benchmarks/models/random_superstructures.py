"""Small superstructures that a seed draws. ``costs`` has each flowsheet's optimum, by SciPy."""

import itertools
import math
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import minimize

from pyomo_blackbox import ExternalBlackBox


class Blend:
    """At most two or three of some ingredients, mixed for a convex cost that is drawn at random."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n, self.most = int(rng.integers(4, 6)), int(rng.integers(2, 4))
        self.ideal, self.prices = rng.dirichlet(np.ones(self.n)), rng.uniform(0, 0.05, self.n)
        self.shape = np.eye(self.n) + 0.4 * rng.normal(size=(self.n, self.n))
        self.tilt = rng.normal(size=self.n) * rng.integers(2)

    def cost(self, x):
        return float(((self.shape @ (x - self.ideal)) ** 2).sum() + 0.1 * np.exp(self.tilt @ x))

    def model(self):
        m, kinds = pyo.ConcreteModel(), range(self.n)
        m.x = pyo.Var(kinds, bounds=(0, 1))
        m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.used, m.unused = Disjunct(kinds), Disjunct(kinds)
        for k in kinds:
            m.unused[k].none = pyo.Constraint(expr=m.x[k] == 0)
        m.use = Disjunction(kinds, rule=lambda m, k: [m.used[k], m.unused[k]])
        indicators = [each.indicator_var for each in m.used.values()]
        m.few = pyo.LogicalConstraint(expr=pyo.atmost(self.most, indicators))
        m.mixer = ExternalBlackBox(function=self.cost, inputs=m.x)
        fees = sum(self.prices[k] * m.used[k].binary_indicator_var for k in kinds)
        m.cost = pyo.Objective(expr=m.mixer.output + fees)
        return m

    def costs(self):
        whole, found = {"type": "eq", "fun": lambda x: x.sum() - 1}, {}
        for used in itertools.product([0, 1], repeat=self.n):
            if 0 < sum(used) <= self.most:
                start, bounds = np.array(used) / sum(used), [(0, each) for each in used]
                best = minimize(self.cost, start, bounds=bounds, constraints=whole, tol=1e-12)
                found[used] = best.fun + self.prices @ used
        return found


class Sections:
    """Two or three sections with one of some convex units each, and a limit on their total waste.

    A unit has a setting of its own, and the temperature that all share.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.sections, self.units = range(rng.integers(2, 4)), range(rng.integers(2, 4))
        shape = len(self.sections), len(self.units)
        self.best, self.waste = rng.random((*shape, 2)), rng.uniform(0.5, 1.5, shape)
        self.steepness, self.price = rng.uniform(1, 4, shape), rng.uniform(1, 1.6, shape)
        self.limit = 0.45 * len(self.sections)

    def unit(self, s, k, setting, T):
        a, b = setting - self.best[s, k, 0], T - self.best[s, k, 1]
        cost = self.price[s, k] + self.steepness[s, k] * (a * a + a * b + math.cosh(1.5 * b) - 1)
        return cost, self.waste[s, k] * math.exp(-2 * setting + 0.3 * T)

    def model(self):
        m = pyo.ConcreteModel()
        m.T, m.setting = pyo.Var(bounds=(0, 1)), pyo.Var(self.sections, bounds=(0, 1))
        m.spent, m.waste = pyo.Var(self.sections), pyo.Var(self.sections)
        m.use = Disjunct(self.sections, self.units)
        for (s, k), use in m.use.items():
            use.unit = ExternalBlackBox(
                function=lambda *inputs, s=s, k=k: self.unit(s, k, *inputs),
                inputs=[m.setting[s], m.T],
                outputs={"cost": m.spent[s], "waste": m.waste[s]},
            )
        m.section = Disjunction(self.sections, rule=lambda m, s: list(m.use[s, :]))
        m.permit = pyo.Constraint(expr=sum(m.waste.values()) <= self.limit)
        m.cost = pyo.Objective(expr=sum(m.spent.values()))
        return m

    def costs(self):
        def totals(x, kinds):
            return np.sum([self.unit(s, k, x[s], x[-1]) for s, k in enumerate(kinds)], axis=0)

        size = len(self.sections) + 1
        return {
            kinds: minimize(
                lambda x, kinds=kinds: totals(x, kinds)[0],
                [0.9] * size,
                bounds=[(0, 1)] * size,
                constraints={
                    "type": "ineq",
                    "fun": lambda x, k=kinds: self.limit - totals(x, k)[1],
                },
                tol=1e-12,
            ).fun
            for kinds in itertools.product(self.units, repeat=size - 1)
        }


class Loop:
    """One of three reactors and one of two separators, which returns what has not reacted."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.rate, self.best_T = rng.uniform(0.8, 2, 3), rng.uniform(0.2, 0.8, 3)
        self.price, self.energy = rng.uniform(0.5, 1.2, 5), rng.uniform(0.3, 0.8, 2)
        self.sharpness = rng.uniform(1.5, 3, 2)

    def reactor(self, kind, feed, volume, T):
        rate = self.rate[kind] * math.exp(-3 * (T - self.best_T[kind]) ** 2)
        return feed * math.exp(-rate * volume / feed)

    def separator(self, kind, left, reflux):
        share = 1 - math.exp(-self.sharpness[kind] * reflux)
        return share * left, self.energy[kind] * (0.3 + left) * reflux**1.5

    def model(self):
        m = pyo.ConcreteModel()
        m.feed, m.volume = pyo.Var(bounds=(1, 6)), pyo.Var(bounds=(0.2, 4))
        m.T, m.reflux = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0.1, 2))
        m.left, m.back, m.energy = pyo.Var(), pyo.Var(), pyo.Var()
        m.reactor, m.separator = Disjunct(range(3)), Disjunct(range(2))
        for k, each in m.reactor.items():
            function, inputs = partial(self.reactor, k), [m.feed, m.volume, m.T]
            each.unit = ExternalBlackBox(function=function, inputs=inputs, outputs=m.left)
        for k, each in m.separator.items():
            each.unit = ExternalBlackBox(
                function=partial(self.separator, k),
                inputs=[m.left, m.reflux],
                outputs={"back": m.back, "energy": m.energy},
            )
        units = [*m.reactor.values(), *m.separator.values()]
        m.choice = Disjunction(range(2), rule=lambda m, k: units[3:] if k else units[:3])
        m.mixer = pyo.Constraint(expr=m.feed == 1 + m.back)
        m.loss = pyo.Constraint(expr=m.left - m.back <= 0.08)
        prices = sum(p * unit.binary_indicator_var for p, unit in zip(self.price, units))
        m.cost = pyo.Objective(expr=prices + m.volume + m.energy)
        return m

    def costs(self):
        def least(r, s):
            def streams(x):
                left = self.reactor(r, *x[:2], self.best_T[r])
                return left, *self.separator(s, left, x[2])

            rows = [
                {"type": "eq", "fun": lambda x: x[0] - 1 - streams(x)[1]},
                {"type": "ineq", "fun": lambda x: 0.08 - streams(x)[0] + streams(x)[1]},
            ]
            bounds = [(1, 6), (0.2, 4), (0.1, 2)]
            best = minimize(
                lambda x: x[1] + streams(x)[2], [1.3, 2, 1], bounds=bounds, constraints=rows
            )
            assert best.success
            return best.fun + self.price[r] + self.price[3 + s]

        return {kinds: least(*kinds) for kinds in itertools.product(range(3), range(2))}
