import idaes_flowsheet
import pyomo.environ as pyo
import pytest
from idaes.core.util.model_statistics import degrees_of_freedom, large_residuals_set

from pyomo_blackbox.subsolvers import Program


def design(m):
    inlet = m.fs.tank.inlet
    heating = inlet.temperature[0].value - 298.15
    return [m.fs.tank.volume[0].value, heating, inlet.conc_mol_comp[0, "NaOH"].value]


def test_idaes_counts_the_black_box_as_the_equation_it_replaces():
    assert degrees_of_freedom(idaes_flowsheet.build_flowsheet()) == 3
    assert degrees_of_freedom(idaes_flowsheet.build_model()) == 3


def test_the_answer_agrees_with_the_flowsheet_solved_as_pure_algebra():
    algebraic = idaes_flowsheet.build_flowsheet()
    solution = Program(algebraic).solve()
    assert solution.ok
    solution.load()
    assert not large_residuals_set(algebraic, tol=1e-5)

    m = idaes_flowsheet.build_model()
    pyo.SolverFactory("blackbox").solve(m, max_evals=30, target=1.00001 * pyo.value(algebraic.cost))

    assert pyo.value(m.cost) == pytest.approx(pyo.value(algebraic.cost), rel=1e-4)
    assert design(m) == pytest.approx(design(algebraic), rel=0.05)
    m.simulator.evaluate()
    assert not large_residuals_set(m, tol=1e-5)
