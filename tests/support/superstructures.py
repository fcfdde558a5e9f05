"""Small superstructures whose optima are known by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from kit import Counted
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox

# Each reactor's best temperature, the conversion there, and its price.
REACTORS = {"tank": (0.3, 0.70, 1.0), "tube": (0.8, 0.90, 2.0), "bed": (0.55, 0.95, 3.5)}
BEST_REACTOR, BEST_REACTOR_COST = "tube", 2.0 - 10 * 0.90


def reactors(wrap=lambda function: function, **options):
    """One of three reactors, each with its own temperature and all with the same output."""
    m = pyo.ConcreteModel()
    m.T = pyo.Var(list(REACTORS), bounds=(0, 1))
    m.conversion, m.price = pyo.Var(), pyo.Var()
    m.reactor = Disjunct(list(REACTORS))
    m.simulators = {}
    for name, (best, top, price) in REACTORS.items():

        def conversion(T, best=best, top=top):
            return top * math.exp(-4 * (T - best) ** 2)

        m.simulators[name] = Counted(wrap(conversion))
        m.reactor[name].unit = ExternalBlackBox(
            function=m.simulators[name], inputs=m.T[name], outputs=m.conversion, **options
        )
        m.reactor[name].priced = pyo.Constraint(expr=m.price == price)
    m.kind = Disjunction(expr=list(m.reactor.values()))
    m.cost = pyo.Objective(expr=m.price - 10 * m.conversion)
    return m


class Train:
    """Stages in series that remove an impurity, each by one of its units or not at all.

    What leaves a stage enters the next, and no stream has bounds. A unit has one setting, and
    fails without a feed.
    """

    def __init__(self, stages=2, units=2, seed=0):
        rng = np.random.default_rng(seed)
        self.stages, self.units = range(stages), range(units)
        self.strength = rng.uniform(0.6, 2.0, (stages, units))
        self.price = rng.uniform(0.3, 1.5, (stages, units))
        self.energy = rng.uniform(0.5, 2.0, (stages, units))

    def unit(self, stage, kind, feed, setting):
        if np.any(feed <= 0):
            raise ZeroDivisionError("no feed")
        left = feed * np.exp(-self.strength[stage, kind] * setting / (1 + 0.2 * feed))
        return left, self.energy[stage, kind] * setting**2 * (1 + 0.1 * feed)

    def model(self):
        m = pyo.ConcreteModel()
        pairs = list(itertools.product(self.stages, self.units))
        m.stream, m.spent = pyo.Var(range(len(self.stages) + 1)), pyo.Var(self.stages)
        m.stream[0].fix(2.0)
        m.setting = pyo.Var(pairs, bounds=(0.1, 1.5))
        m.use, m.skip = Disjunct(pairs), Disjunct(self.stages)
        m.simulators = {}
        for s, k in pairs:
            use = m.use[s, k]
            m.simulators[s, k] = Counted(lambda *inputs, s=s, k=k: self.unit(s, k, *inputs))
            use.unit = ExternalBlackBox(
                function=m.simulators[s, k],
                inputs=[m.stream[s], m.setting[s, k]],
                outputs=["left", "energy"],
            )
            use.outlet = pyo.Constraint(expr=m.stream[s + 1] == use.unit.outputs["left"])
            bill = self.price[s, k] + use.unit.outputs["energy"]
            use.bill = pyo.Constraint(expr=m.spent[s] == bill)
        for s in self.stages:
            m.skip[s].bypass = pyo.Constraint(expr=m.stream[s + 1] == m.stream[s])
            m.skip[s].free = pyo.Constraint(expr=m.spent[s] == 0)
        m.stage = Disjunction(
            self.stages, rule=lambda m, s: [*(m.use[s, k] for k in self.units), m.skip[s]]
        )
        m.cost = pyo.Objective(expr=sum(m.spent.values()) + 8 * m.stream[len(self.stages)])
        return m

    def costs(self):
        """The least cost of each flowsheet, by SciPy on the true functions."""
        from scipy.optimize import minimize

        def cost(settings, kinds):
            stream, total = 2.0, 0.0
            for stage, (kind, setting) in enumerate(zip(kinds, settings)):
                if kind is not None:
                    stream, energy = self.unit(stage, kind, stream, setting)
                    total += self.price[stage, kind] + energy
            return total + 8 * stream

        count = len(self.stages)
        return {
            kinds: minimize(cost, [0.8] * count, (kinds,), bounds=[(0.1, 1.5)] * count).fun
            for kinds in itertools.product([*self.units, None], repeat=count)
        }


def chosen(model):
    disjuncts = model.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct))
    return {disjunct.name for disjunct in disjuncts if disjunct.indicator_var.value}


def assert_true_and_feasible(block):
    """Simulate the chosen units again, and check the constraints of the chosen disjuncts."""
    for box in block.block_data_objects(active=True):
        if isinstance(box.parent_component(), ExternalBlackBox):
            box._last_call = None
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        assert constraint.slack() >= -1e-5, constraint.name
    for proposition in block.component_data_objects(pyo.LogicalConstraint, active=True):
        assert pyo.value(proposition.expr), proposition.name
    for disjunction in block.component_data_objects(Disjunction, active=True):
        count = sum(disjunct.indicator_var.value for disjunct in disjunction.disjuncts)
        assert count == 1 or (count > 1 and not disjunction.xor), disjunction.name
    for disjunct in block.component_data_objects(Disjunct, active=True):
        assert disjunct.binary_indicator_var.value == disjunct.indicator_var.value
        if disjunct.indicator_var.value:
            assert_true_and_feasible(disjunct)
