import pyomo.environ as pyo
import pytest
from kit import bowl, box_model, solve


def constrained():
    m = box_model()
    m.limit = pyo.Constraint(expr=m.box.output <= 5)
    return m


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (box_model, "one output"),
        (constrained, "whole model"),
        (lambda: box_model(noisy=True), "noisy"),
        (lambda: box_model(low_fidelity=lambda x, y: [bowl(x, y)] * 3), "low-fidelity"),
        (lambda: box_model(lambda *x: sum(x), [(0, 1)] * 30, integers=range(30)), "30 variables"),
    ],
)
def test_it_says_what_it_chose_and_why(build, words):
    found = solve(build(), "blackbox", max_evals=6).blackbox
    assert words in found.choice and found.choice in str(found)


def test_known_algebra_saves_calls():
    def residuals(x, y):
        return 10 * (y - x * x), 1 - x

    whole = box_model(residuals, [(-2, 2), (-1, 3)], outputs=["a", "b"])
    whole.cost = pyo.Objective(expr=sum(r**2 for r in whole.box.outputs.values()))
    hidden = box_model(lambda x, y: sum(r**2 for r in residuals(x, y)), [(-2, 2), (-1, 3)])
    calls = [solve(m, "blackbox", target=1e-4).blackbox.n_evals for m in (whole, hidden)]
    assert 2 * calls[0] < calls[1]
