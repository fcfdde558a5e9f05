"""Small random models that are feasible and bounded by construction."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

# Each takes an expression of a size near one.
SHAPES = [
    lambda v: v,
    lambda v: v,
    lambda v: v**2,
    lambda v: v**3 / 10,
    lambda v: abs(v - 1.1),
    lambda v: pyo.exp(v / 3),
    lambda v: pyo.sqrt(v**2 + 1),
    lambda v: pyo.log(v**2 + 0.5),
    lambda v: 1 / (v**2 + 0.3),
    lambda v: pyo.sin(v),
    lambda v: pyo.tanh(20 * (v - 1.3)),
    lambda v: pyo.floor(v + 0.37),
    lambda v: pyo.Expr_if(v >= 1.21, v - 1.21, 0),
    lambda v: pyo.Expr_if(v <= 0.77, 2 * v, 5 - v),
]
MAGNITUDES = [1e-9, 1e-4, 1, 1, 1, 1e3, 1e7, 1e12, 1e18]


class RandomModel:
    """Inputs ``x``, an output, an integer ``n``, a defined ``w`` and a big-M ``flow``.

    ``w`` and ``flow`` follow from the rest, so a model with whole inputs can be enumerated.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.is_lattice = seed % 2 == 0
        self.model = m = pyo.ConcreteModel()
        self._add_inputs()
        phase, self._unit = rng.uniform(0, 6), self._magnitude()
        self._simulate = lambda *x: (
            self._unit * (1 + 2 * math.sin(phase + np.dot(x, self._per_unit)))
        )
        m.box = ExternalBlackBox(function=self._simulate, inputs=list(m.x.values()))
        m.n = pyo.Var(domain=pyo.Integers, bounds=(0, int(rng.integers(0, 3))))
        m.n.value = int(rng.integers(m.n.ub + 1))
        self._sized = [x * k for x, k in zip(m.x.values(), self._per_unit)]
        self._sized += [m.box.output / self._unit, m.n]
        self._add_defined_variable()
        self._add_flow()
        self._fill_in()
        for _ in range(rng.integers(1, 4)):
            body = self._magnitude() * self._term()
            level, room = pyo.value(body), rng.uniform(0.01, 0.5) * abs(pyo.value(body))
            m.rows.add(body <= level + room if rng.random() < 0.5 else body >= level - room)
        self._cost_unit = self._magnitude()
        cost = self._term() + self._sized[-1] + m.flow / self._flow_unit + 0.3 * m.n
        m.cost = pyo.Objective(expr=self._cost_unit * cost)

    def _magnitude(self):
        return MAGNITUDES[self.rng.integers(len(MAGNITUDES))]

    def _term(self):
        picks = self.rng.integers([len(SHAPES), len(self._sized)], size=(2, 2))
        return sum(self.rng.uniform(-1, 1) * SHAPES[f](self._sized[v]) for f, v in picks)

    def _add_inputs(self):
        """Some have their upper bound only from a row, in place of none or of 1e20."""
        m, rng = self.model, self.rng
        m.x, m.rows, self._per_unit = pyo.Var(range(2)), pyo.ConstraintList(), []
        for x in m.x.values():
            is_whole = self.is_lattice or rng.random() < 0.3
            unit = 1 if is_whole else self._magnitude()
            x.domain, x.bounds = pyo.Integers if is_whole else pyo.Reals, (0, 2 * unit)
            x.value = int(rng.integers(3)) if is_whole else unit * rng.uniform(0, 2)
            if rng.random() < 0.4:
                x.setub([None, 1e20][rng.integers(2)])
                m.rows.add(0.1 * x + 0.2 * x <= 0.6 * unit)
            self._per_unit.append(1 / unit)

    def _add_defined_variable(self):
        m, unit = self.model, self._magnitude()
        m.w = pyo.Var(
            bounds=[(None, None), (-1e20, 1e20), (-50 * unit, 50 * unit)][self.rng.integers(3)]
        )
        self._w = unit * self._term()
        m.rows.add(m.w == self._w)
        self._sized.append(m.w / unit)

    def _add_flow(self):
        """What the output leaves of a demand must flow, and that needs ``n`` above zero."""
        m, self._flow_unit = self.model, self._magnitude()
        m.flow = pyo.Var(bounds=(0, None))
        self._flow = self._flow_unit * (1 - m.box.output / self._unit)
        m.rows.add(m.flow >= self._flow)
        if m.n.value:
            m.rows.add(m.flow <= max(self._magnitude(), 3 * self._flow_unit) * m.n)

    def _fill_in(self):
        m = self.model
        m.box.evaluate()
        m.w.set_value(pyo.value(self._w), skip_validation=True)
        m.flow.value = max(pyo.value(self._flow), 0)

    def forget_values(self):
        for var in self.model.component_data_objects(pyo.Var):
            var.value = None

    def holds(self, tolerance):
        """Whether the loaded values meet every row when the simulator is called again."""
        m = self.model
        m.box.evaluate()
        # The rows that hold w and flow cannot be met more closely than their last digits.
        digits = 1e-13 * max(abs(m.w.value), m.flow.value, self._flow_unit)
        return m.n.value in range(m.n.ub + 1) and all(
            row.slack() >= -tolerance - digits - 1e-13 * abs(pyo.value(row.body))
            for row in m.rows.values()
        )

    def enumerated_optimum(self):
        """The best cost, and a margin for the subsolvers' tolerances. It overwrites the values."""
        m, costs = self.model, []
        for values in itertools.product(range(3), range(3), range(m.n.ub + 1)):
            m.x[0].value, m.x[1].value, m.n.value = values
            self._fill_in()
            if all(row.slack() >= -1e-15 for row in m.rows.values()):
                costs.append(pyo.value(m.cost))
        return min(costs), 1e-3 * self._cost_unit
