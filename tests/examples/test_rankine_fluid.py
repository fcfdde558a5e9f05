import pytest
from benchmarks.suites import OPTIMA


def test_the_search_reaches_the_best_design(capsys, add_options):
    import rankine_fluid  # Not at the top: CoolProp takes seconds to load in each test process.

    optimum = OPTIMA["choices"]["rankine_fluid"]
    add_options(target=0.999 * optimum)
    best = rankine_fluid.main().blackbox.best
    assert best.objective == pytest.approx(optimum, rel=0.001)
    assert f"Use {best.inputs['fluid']}." in capsys.readouterr().out
