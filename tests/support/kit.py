"""Models and checks that many tests share."""

import sys

import cloudpickle
import numpy as np
import pyomo.environ as pyo

from pyomo_blackbox import ExternalBlackBox

SOLVERS = ["ddsbb", "rbfopt", "idone", "sgo", "pbnb", "blackbox"]

# Or each worker that runs a function of this module would import it, and Pyomo with it.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Counted:
    """A function that records the arguments of its calls."""

    def __init__(self, function):
        self.function = function
        self.calls = []

    def __call__(self, *args):
        self.calls.append(tuple(np.hstack(args).tolist()) if args else ())
        return self.function(*args)


def bowl(x, y):
    return (x - 0.3) ** 2 + 2 * (y + 0.6) ** 2 + 1


def box_model(function=bowl, bounds=((-2, 2), (-2, 1)), integers=(), sense=pyo.minimize, **options):
    """The function's value as the objective. The calls are in ``m.simulator.calls``."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)),
        bounds=dict(enumerate(bounds)),
        domain=lambda _, i: pyo.Integers if i in integers else pyo.Reals,
    )
    m.simulator = Counted(function)
    m.box = ExternalBlackBox(function=m.simulator, inputs=list(m.x.values()), **options)
    if "outputs" not in options:
        m.cost = pyo.Objective(expr=m.box.output, sense=sense)
    return m


def in_series(first=None, second=None):
    """``first(a)`` feeds ``second(y=..., b=...)``, whose output is the objective."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.first = ExternalBlackBox(function=first, inputs=m.a)
    m.second = ExternalBlackBox(function=second, inputs={"y": m.first.output, "b": m.b})
    m.cost = pyo.Objective(expr=m.second.output)
    return m


def solve(model, solver="blackbox", **options):
    return pyo.SolverFactory(solver).solve(model, **options)


def assert_true_and_feasible(model, tolerance=1e-6):
    """Call every simulator again at the loaded answer, then check the whole of the user's model."""
    loaded = [(var, var.value) for var in model.component_data_objects(pyo.Var)]
    blocks = model.block_data_objects(active=True)
    for box in [b for b in blocks if isinstance(b.parent_component(), ExternalBlackBox)]:
        box.evaluate()
    for var, value in loaded:
        if value is not None:
            assert abs(var.value - value) <= 10 * tolerance, var.name
            assert var.lb is None or value >= var.lb - tolerance, var.name
            assert var.ub is None or value <= var.ub + tolerance, var.name
            assert not var.is_integer() or value == round(value), var.name
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        assert constraint.slack() >= -10 * tolerance, constraint.name


def values_of(model):
    return {var.name: var.value for var in model.component_data_objects(pyo.Var)}
