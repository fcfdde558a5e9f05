import io
import math
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, UnaryFunctionExpression

from pyomo_blackbox.errors import ModelError
from pyomo_blackbox.subsolvers import CompiledExpressions, Program, VectorNode

pytestmark = pytest.mark.filterwarnings("error")

UNARY = [
    *(pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.asinh, abs, pyo.floor, pyo.ceil),
    *(lambda a, f=f: f(0.8 * pyo.sin(a)) for f in (pyo.asin, pyo.acos, pyo.atanh, pyo.tan)),
    *(lambda a, f=f: f(pyo.atan(a)) for f in (pyo.exp, pyo.sinh, pyo.cosh)),
    *(lambda a, f=f: f(1.5 + a * a) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
    *(lambda a: -a, lambda a: a**2, lambda a: pyo.cos(a) ** 3, lambda a: 2 ** pyo.sin(a)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: 2 * a - 0.5 * b + 1,
    lambda a, b: a * b,
    lambda a, b: a / (2 + pyo.sin(b)),
    lambda a, b: (2 + pyo.cos(a)) ** pyo.sin(b),
    lambda a, b: MaxExpression((a, b + 0.01, 0.1)),
    lambda a, b: MinExpression((a, b + 0.01)),
    lambda a, b: pyo.Expr_if(a <= b + 0.01, a * b, a - b),
    lambda a, b: pyo.Expr_if(pyo.inequality(-0.51, a, 0.51), b, a),
    lambda a, b: pyo.Expr_if(a > 0.01, pyo.sqrt(abs(a) + 1) * b, b),
]


def variables(size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=0.5)
    return m, list(m.x.values())


def differences(function, x, step=1e-6):
    shifts = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in shifts]).T


def check(expressions, x, point, tolerance=1e-5):
    """Values against Pyomo's own, and derivatives against finite differences."""
    compiled, point = CompiledExpressions(expressions, x), np.array(point, dtype=float)
    for var, value in zip(x, point):
        var.value = float(value)
    expected = pytest.approx([pyo.value(e) for e in expressions], rel=1e-11, abs=1e-12)
    assert compiled.values(point) == expected
    assert compiled.scalar_values(point.tolist()) == expected
    assert compiled.batch_values([point + 1, point])[1] == expected
    close = {"rel": tolerance, "abs": tolerance}
    slopes = differences(compiled.values, point)
    assert compiled.jacobian(point).toarray() == pytest.approx(slopes, **close)
    weights = np.cos(np.arange(len(expressions)))
    curvature = differences(lambda y: weights @ compiled.jacobian(y), point, 1e-5)
    assert compiled.hessian(point, weights).toarray() == pytest.approx(np.tril(curvature), **close)


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    m, x = variables(5)
    m.p = pyo.Param(mutable=True, initialize=0.7)
    m.named = pyo.Expression(pyo.Any)
    pool = [*x, m.p, m.p * x[0] + 3 * x[1] - x[2], x[3] * pyo.units.kg]
    for i in range(1000 if seed < 2 else 30):
        a, b = (pool[k] for k in rng.integers(min(len(pool), 40), size=2))
        made = rng.choice(UNARY)(a) if rng.random() < 0.5 else rng.choice(BINARY)(a, b)
        pool.append(m.named.add(i, made) if i % 7 == 0 else made)
    check([*pool[:: 1 + seed % 5], 3.5], x[:4], rng.uniform(-1, 1, 4))


def test_powers_at_zero_and_below():
    m, x = variables(2)
    m.p = pyo.Param([0, 1, 2], mutable=True, initialize=lambda m, i: i)
    check([v**power for v in x for power in (2, 3, *m.p.values())], x, [0, -2])


def test_domain_errors_touch_only_their_own_expression():
    m, (a, b) = variables(2)
    shared = pyo.sqrt(a)
    bad = [shared, pyo.log(a), a**0.5, b / (a + 1), pyo.exp(1e3 * b), MaxExpression((b, shared))]
    compiled = CompiledExpressions([*bad, pyo.Expr_if(a >= 0, shared * b, a * b)], [a, b])
    point = [-1.0, 2.0]
    for values in (compiled.values(point), compiled.scalar_values(point)):
        assert not np.isfinite(values[:-1]).any()
        assert values[-1] == -2
    assert compiled.jacobian(point).toarray()[-1].tolist() == [2, -1]
    assert compiled.hessian(point, [0] * 6 + [1]).toarray().tolist() == [[0, 0], [1, 0]]


def test_data_is_read_again_only_by_refresh():
    m, (a, b) = variables(2)
    m.p = pyo.Param(mutable=True)
    compiled = CompiledExpressions([m.p * a + b, b], [a])
    assert math.isnan(compiled.values([1])[0])
    m.p, b.value = 3, 1
    assert compiled.scalar_values([2.0])[1] == 0.5
    compiled.refresh()
    assert compiled.scalar_values([2.0]) == [7, 1]


def test_long_sums_have_sparse_hessians():
    m, x = variables(20_000)
    compiled = CompiledExpressions([sum(v**2 for v in x), sum(2 * v for v in x)], x)
    point = np.ones(len(x))
    assert compiled.scalar_values(point.tolist()) == [20_000, 40_000]
    assert (compiled.jacobian(point).data == 2).all()
    assert compiled.hessian(point, [1, 1]).data.tolist() == [2] * len(x)


def test_deep_expressions():
    m, x = variables(5000)
    chain, nest, value, slope = 0, x[0], 1.0, 1.0
    for v in x:
        chain, nest = 0.999 * chain + v**2, pyo.sin(nest)
        value, slope = math.sin(value), slope * math.cos(value)
    compiled, point = CompiledExpressions([chain, nest], x), np.ones(len(x))
    decay = 0.999 ** np.arange(len(x))[::-1]
    assert compiled.values(point) == pytest.approx([decay.sum(), value])
    assert compiled.jacobian(point)[1, 0] == pytest.approx(slope)
    assert compiled.hessian(point, [1, 0]).diagonal() == pytest.approx(2 * decay)


def test_shared_subtrees_are_compiled_once():
    m, x = variables(1)
    doubled = x[0]
    for _ in range(200):
        doubled = abs(doubled) + abs(doubled)
    assert CompiledExpressions([doubled], x).jacobian([1])[0, 0] == 2.0**200


def fgh(args, order, fixed):
    a, _, b = args
    return a * a * b, (2 * a * b, 0, a * a), np.array([2 * b, 0, 0, 2 * a, 0, 0])


@pytest.mark.parametrize(
    "callbacks",
    [
        {
            "fgh": lambda args, order, fixed: (
                fgh(args, order, fixed) if order else (fgh(args, 0, 0)[0], None, None)
            )
        },
        {"function": lambda a, text, b: a * a * b, "gradient": lambda x, _: fgh(x, 1, None)[1]},
        {"function": lambda a, text, b: a * a * b},
    ],
)
def test_external_functions(callbacks):
    m, x = variables(2)
    m.f = pyo.ExternalFunction(**callbacks)
    check([m.f(x[0] * x[1], "it's", x[1]) ** 2, m.f(x[0], "", 3)], x, [0.7, 1.3], 1e-4)


def test_external_function_outside_its_domain():
    m, x = variables(1)
    m.raises, m.complex = pyo.ExternalFunction(math.log), pyo.ExternalFunction(lambda a: a**0.5)
    values = CompiledExpressions([m.raises(x[0]), m.complex(x[0]), x[0]], x).values([-1])
    assert np.isnan(values).tolist() == [True, True, False]


def test_unsupported_node_is_named():
    m, x = variables(1)
    with pytest.raises(ModelError, match="erf"):
        CompiledExpressions([1 + UnaryFunctionExpression((x[0],), "erf", math.erf)], x)


class Distances:
    def __init__(self, centres):
        self.centres, self.calls = np.array(centres, dtype=float), Counter()

    def values(self, x):
        self.calls["values"] += 1
        return ((x - self.centres) ** 2).sum(axis=1)

    def jacobian(self, x):
        self.calls["jacobian"] += 1
        return 2 * (x - self.centres)

    def hessian(self, x, weights):
        self.calls["hessian"] += 1
        assert len(weights) == len(self.centres)
        return 2 * weights.sum() * np.eye(len(x))


def test_vector_node_is_called_once_for_all_outputs():
    m, x = variables(2)
    m.node = VectorNode(Distances(np.random.default_rng(0).random((30, 3))))
    outputs = [x[0] * m.node.output(k, [x[0] * x[1], x[1], 2]) for k in range(25, 0, -1)]
    CompiledExpressions(outputs, x).hessian([1, 2], np.ones(25))
    assert m.node.function.calls == {"values": 1, "jacobian": 1, "hessian": 1}
    check([*outputs, m.node.output(0, outputs[:3])], x, [0.3, -0.8])


def test_vector_node_is_swapped_printed_and_cloned():
    m, x = variables(2)
    m.node = VectorNode(Distances([[0, 0], [1, 2]]))
    m.cost = pyo.Objective(expr=m.node.output(1, x))
    program = Program(m)
    assert program.solve().x == pytest.approx([1, 2])
    m.node.function = Distances([[0, 0], [3, 4]])
    assert program.solve().x == pytest.approx([3, 4])
    assert Program(m.clone()).solve().x == pytest.approx([3, 4])
    assert m.node.evaluate_fgh([1, 0.0, 0.0]) == (25, [0, -6, -8], [0, 0, 2, 0, 0, 2])
    text = io.StringIO()
    m.pprint(ostream=text)
    assert "node(1, x[0], x[1])" in text.getvalue()
