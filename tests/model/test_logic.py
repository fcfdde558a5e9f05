"""Logic means what it means to Pyomo, and no answer breaks the user's own model."""

import itertools
import math
import random

import pyomo.environ as pyo
import pytest
from kit import Counted, box_model, solve
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import ExternalBlackBox, ModelError
from pyomo_blackbox.model import logic

SHARES = [0, 0.001, 0.999, 1, 1.001, 1.999, 2]  # Each side of every whole number.


def random_count(rng, m, atoms):
    return rng.choice(
        [
            *(0, 1, 2, -1, 7, 0.5, 1.5, -0.5, 2.0, math.inf),
            *(m.given, m.given / 2, m.frozen, m.crews, m.crews - 1, 2 - m.crews),
            *(m.crews / 2, m.crews + 0.5, m.crews * m.given, m.share, m.x, m.binary[0]),
            pyo.count_if(rng.sample(atoms, 2)),
        ]
    )


def random_proposition(rng, m, atoms, depth):
    if not depth:
        return rng.choice(atoms)
    parts = [random_proposition(rng, m, atoms, rng.randrange(depth)) for _ in range(3)]
    a, b, _ = parts
    count, whole = random_count(rng, m, atoms), rng.choice([1, 1.5, m.crews])
    return rng.choice(
        [
            *(~a, pyo.land(a, b), pyo.lor(*parts), a.implies(b), a.xor(b), a.equivalent_to(b)),
            *(each(count, *parts) for each in (pyo.atleast, pyo.atmost, pyo.exactly) * 2),
            pyo.lor(a, pyo.all_different(m.crews, m.x, 1)),
            pyo.lor(a, pyo.count_if(parts) == whole),
            pyo.land(a, pyo.count_if(parts) > whole),
            pyo.inequality(1, pyo.count_if(parts), whole).implies(b),
        ]
    )


def random_model(seed):
    """Every third has no disjunct. The cost is ``m.price`` and a black box's ``(x - 1)**2``."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x, m.crews = (pyo.Var(within=pyo.Integers, bounds=(0, top)) for top in (1, 2))
    m.share, m.frozen = pyo.Var(bounds=(0, 2)), pyo.Var()
    m.frozen.fix(rng.choice([1, 1.5]))
    m.given = pyo.Param(mutable=True, initialize=rng.choice([1, 0.5, 3]))
    m.flag, m.binary = pyo.BooleanVar(range(4)), pyo.Var(range(2), within=pyo.Binary)
    for i in m.binary:
        m.flag[i].associate_binary_var(m.binary[i])
    rng.choice([m.flag[1], m.flag[3]]).fix(rng.random() < 0.5)
    if not m.flag[1].fixed:
        m.binary[1].fix(rng.randrange(2))
    m.box = ExternalBlackBox(function=lambda x: (x - 1) ** 2, inputs=m.x)
    m.units = []
    if seed % 3:
        m.a, m.b = Disjunct(), Disjunct()
        m.either = Disjunction(expr=[m.a, m.b], xor=rng.random() < 0.7)
        m.units += [m.a, m.b]
    if seed % 3 == 2:
        m.a.c, m.a.d = Disjunct(), Disjunct()
        m.a.either = Disjunction(expr=[m.a.c, m.a.d])
        m.units += [m.a.c, m.a.d]
    atoms = [*m.flag.values(), *(unit.indicator_var for unit in m.units)]
    for block in [m, *rng.sample(m.units, len(m.units) // 2)]:
        block.rule = pyo.LogicalConstraint(expr=random_proposition(rng, m, atoms, 2))
    priced = [m.crews, m.share, *m.binary.values(), *(u.binary_indicator_var for u in m.units)]
    m.price = pyo.Expression(expr=sum(rng.uniform(-2, 2) * var for var in priced))
    m.cost = pyo.Objective(expr=m.box.output + m.price)
    return m


def holds(m):
    for block in [m, *m.units]:
        is_chosen = block is m or block.indicator_var.value
        if (either := block.component("either")) is not None:
            count = sum(unit.indicator_var.value for unit in either.disjuncts)
            if count != is_chosen and (either.xor or not count):
                return False
        if is_chosen and block.component("rule") is not None and not pyo.value(block.rule.expr):
            return False
    return all(m.flag[i].value == m.binary[i].value for i in m.binary)


def least_cost(m):
    booleans = [*m.flag.values(), *(unit.indicator_var for unit in m.units)]
    ranges = [(m.x, range(2)), (m.crews, range(3)), *((v, range(2)) for v in m.binary.values())]
    ranges = [(v, r) for v, r in ranges + [(b, (False, True)) for b in booleans] if not v.fixed]
    costs = [math.inf]
    rules = m.component_data_objects(pyo.LogicalConstraint, descend_into=(pyo.Block, Disjunct))
    shares = SHARES if any("share" in str(rule.expr) for rule in rules) else (0, 2)
    ranges.append((m.share, shares))
    for values in itertools.product(*(each for _, each in ranges)):
        for (var, _), value in zip(ranges, values):
            var.value = value
        if holds(m):
            costs.append((m.x.value - 1) ** 2 + pyo.value(m.price))
    return min(costs)


@pytest.mark.parametrize("seed", range(12))
def test_random_logic_agrees_with_enumeration(seed):
    m, least = random_model(seed), least_cost(random_model(seed))
    found = solve(m, "blackbox", max_evals=30).blackbox
    if least == math.inf:
        assert found.best is None
    else:
        assert found.best.objective == pytest.approx(least, abs=2e-3) and holds(m)


def two_units(count):
    m = pyo.ConcreteModel()
    m.x, m.y, m.crews = pyo.Var(bounds=(0, 3)), pyo.Var(), count
    m.a, m.b = Disjunct(), Disjunct()
    m.either = Disjunction(expr=[m.a, m.b], xor=False)
    m.box = ExternalBlackBox(function=lambda x: (x - 1) ** 2, inputs=m.x)
    m.staffed = pyo.LogicalConstraint(
        expr=pyo.atmost(m.crews, m.a.indicator_var, m.b.indicator_var)
    )
    gain = 3 * m.a.binary_indicator_var + 9 * m.b.binary_indicator_var
    m.cost = pyo.Objective(expr=m.box.output + m.crews**2 / 2 - gain)
    return m


@pytest.mark.parametrize("domain", [pyo.NonNegativeIntegers, pyo.Reals])
def test_a_count_needs_no_bounds_and_holds_exactly(domain):
    m = two_units(pyo.Var(within=domain))
    assert solve(m, "blackbox", max_evals=20).blackbox.disjuncts == ["a", "b"]
    assert m.crews.value == 2 and pyo.value(m.staffed.expr)


def test_every_design_of_a_front_is_staffed():
    m = two_units(pyo.Var(within=pyo.Integers, bounds=(0, 2)))
    m.wages = pyo.Objective(expr=m.crews)
    found = solve(m, "blackbox", max_evals=10, objectives=[m.cost, m.wages]).blackbox
    for record in found.front:
        found.load(record, m)
        assert pyo.value(m.staffed.expr)
    assert [record.objectives["wages"] for record in found.front] == [2, 1]


def test_an_output_may_be_a_count():
    m = box_model(lambda x: 2 * x, bounds=[(0, 1)])
    m.Y = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=pyo.atmost(m.box.output, m.Y, ~m.Y))
    solve(m, "blackbox", max_evals=20)
    assert 0.5 <= m.x[0].value < 0.51 and pyo.value(m.rule.expr)


def test_a_comparison_of_continuous_variables_is_refused():
    m = box_model()
    m.Y = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.Y.implies(m.x[0] >= 1))
    with pytest.raises(ModelError, match="'rule' holds"):
        solve(m)
    assert not m.simulator.calls


def test_a_boolean_outside_the_logic_agrees_with_its_binary():
    m = box_model()
    m.Y, m.y = pyo.BooleanVar([0, 1], initialize=True), pyo.Var([0, 1], within=pyo.Binary)
    for i in m.y:
        m.Y[i].associate_binary_var(m.y[i])
    m.y[0].fix(0)
    m.Y[1].fix(True)
    m.cost.expr += m.y[1]
    found = solve(m, max_evals=3).blackbox
    assert m.Y[0].value is False and m.y[1].value == 1
    m.Y[0].value = True
    found.load(found.best, m)
    assert m.Y[0].value is False


@pytest.mark.parametrize("kind", ["plain", "noisy", "superstructure", "front"])
def test_a_fault_in_a_reader_cannot_make_an_answer_feasible(kind, monkeypatch):
    monkeypatch.setattr(logic.Logic, "require", lambda *_: None)
    simulator = Counted(lambda x: x)
    m = box_model(simulator, bounds=[(0, 3)], integers=[0], noisy=kind == "noisy")
    m.rule = pyo.LogicalConstraint(expr=pyo.atmost(m.x[0], True, True))
    m.other = pyo.Objective(expr=-m.x[0])
    m.other.deactivate()
    if kind == "superstructure":
        m.either = Disjunction(expr=[[m.x[0] <= 2], [m.x[0] >= 3]])
    objectives = [m.cost, m.other] if kind == "front" else None
    found = solve(m, "blackbox", max_evals=20, objectives=objectives).blackbox
    assert len(simulator.calls) == found.n_evals
    if kind == "noisy" and found.best is None:
        assert "rule" in found.violated_constraints
    else:
        assert m.x[0].value == 2 and all(each.inputs["x[0]"] >= 2 for each in found.front)


def test_the_answer_is_checked_against_the_model_as_the_run_began():
    m = box_model()
    m.limit = pyo.Param(mutable=True, initialize=50)
    m.rule = pyo.Constraint(expr=m.box.output <= m.limit)
    found = solve(m, max_evals=5, callback=lambda _: m.limit.set_value(-1)).blackbox
    assert found.best is not None and m.limit.value == -1
