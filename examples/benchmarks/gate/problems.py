"""The gate's generated problems. Each seed draws a new instance, with a known optimum.

A family fills a ``Draft`` and is listed in ``GENERATED`` under its kind of model. Bounds, optimum,
and the objective's scale and offset are all random, so no rule can gain by knowing them.
"""

import itertools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from benchmarks.gate import landscapes as shapes
from benchmarks.gate.landscapes import Landscape
from pyomo_blackbox import Choice, ExternalBlackBox

Simulator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Habits:
    """How the simulators misbehave: ``noise`` is a share of each output's typical size.

    ``fails`` takes the draft, and returns a test of a point in the unit cube.
    """

    noise: float = 0.0
    digits: int | None = None
    fails: Callable[["Draft"], Callable[[np.ndarray], bool]] | None = None


@dataclass
class Draft:
    """A model under construction, with the variables ``model.x`` and its optimum at ``best``.

    Simulators are written for the unit cube. ``watch`` puts the count of calls in front of one.
    While ``is_judged``, they are neither counted nor noisy.
    """

    rng: np.random.Generator
    habits: Habits
    watch: Callable[[Callable], Callable]
    model: Any = field(default_factory=pyo.ConcreteModel)
    is_judged: bool = False
    hypervolume_share: Callable[[np.ndarray], float] | None = None

    def add_variables(self, n: int, integers: int = 0, levels: int = 12) -> None:
        """The first ``integers`` of the variables have so many ``levels``."""
        rng, is_integer = self.rng, np.arange(n) < integers
        self.width = np.where(is_integer, levels - 1, 10 ** rng.uniform(-1, 2, n))
        self.lower = np.where(is_integer, 0, self.width * shapes.NEAR_ZERO)
        best = rng.uniform(0.1, 0.9, n)
        self.best = np.where(is_integer, np.rint(best * self.width) / self.width, best)
        self.size = n
        self.model.x = pyo.Var(
            range(n),
            bounds=lambda _, i: (float(self.lower[i]), float(self.lower[i] + self.width[i])),
            domain=lambda _, i: pyo.Integers if is_integer[i] else pyo.Reals,
        )
        self.unit = [
            (self.model.x[i] - float(self.lower[i])) / float(self.width[i]) for i in range(n)
        ]
        self.scale = 10 ** rng.uniform(-1, 3)
        self.optimum = float(self.scale * rng.choice([-1, 1]) * rng.uniform(0.5, 5))

    def draw(self, landscape: Landscape, best: np.ndarray | None = None) -> shapes.Function:
        """A function of this shape, scaled so that a tenth of the cube lies below 1."""
        best = self.best if best is None else best
        function = landscape(self.rng, best)
        typical = np.quantile([function(u) for u in self.rng.random((60, len(best)))], 0.1)
        return lambda u: function(u) / typical

    def cost(self, height: Any) -> Any:
        """The objective, from the height above the optimum."""
        return self.optimum + self.scale * height

    def black_box(self, simulator: Callable, n_outputs: int = 1, extra: Sequence = ()) -> Any:
        """A black box of all variables and ``extra`` inputs, whose first output is a cost."""
        habits, noise = self.habits, np.random.default_rng(self.rng.integers(2**32))
        fails = habits.fails(self) if habits.fails else lambda _: False
        sizes = np.r_[self.scale, np.ones(n_outputs - 1)]

        def exact(x: np.ndarray, *others: Any) -> np.ndarray:
            u = (np.asarray(x) - self.lower) / self.width
            if fails(u):
                raise RuntimeError("no convergence")
            outputs = np.atleast_1d(simulator(u, *others))
            if habits.digits:
                return np.array([float(f"{value:.{habits.digits}g}") for value in outputs])
            return outputs

        def rough(*inputs: Any) -> np.ndarray:
            return exact(*inputs) + habits.noise * sizes * noise.standard_normal(n_outputs)

        counted = self.watch(rough)
        return ExternalBlackBox(
            function=lambda *inputs: (exact if self.is_judged else counted)(*inputs),
            inputs=[self.model.x, *extra],
            outputs=range(n_outputs),
            noisy=habits.noise > 0,
        )


def box(
    draft: Draft,
    landscape: Landscape,
    n: int,
    integers: int = 0,
    levels: int = 12,
    start: float = 0,
) -> None:
    """One output to minimize. With ``start``, the model starts that near to the optimum."""
    draft.add_variables(n, integers, levels)
    m, height = draft.model, draft.draw(landscape)
    m.box = draft.black_box(lambda u: draft.cost(height(u)))
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    if start:
        unit = np.clip(draft.best + start * draft.rng.uniform(-1, 1, n), 0, 1)
        m.x.set_values(dict(enumerate((draft.lower + unit * draft.width).tolist())))


def constrained(
    draft: Draft,
    n: int,
    landscape: Landscape = shapes.bowl,
    integers: int = 0,
    equalities: int = 0,
    auxiliary: bool = False,
    report: Simulator = np.asarray,
) -> None:
    """Three limits on outputs, of which two bind. The optimum meets the KKT conditions.

    With ``auxiliary``, the cost passes through a variable that feeds no black box. ``report``
    turns the cost and the loads into what the simulator says of them.
    """
    draft.add_variables(n, integers)
    m, height = draft.model, draft.draw(landscape)
    normals, multipliers = draft.rng.standard_normal((3, n)), np.r_[draft.rng.uniform(0.3, 1, 2), 0]
    bends = [draft.draw(shapes.bowl) for _ in normals]

    def simulate(u: np.ndarray) -> np.ndarray:
        planes = normals @ (u - draft.best)
        loads = 1 + planes + 0.15 * np.array([bend(u) for bend in bends])
        return report(np.r_[draft.cost(height(u) - multipliers @ planes), loads])

    m.box = draft.black_box(simulate, 4)
    m.limits = pyo.ConstraintList()
    for i, limit in enumerate([1, 1, 1.4], start=1):
        load = m.box.outputs[i]
        m.limits.add(load == limit if i <= equalities else load <= limit)
    if auxiliary:
        m.bill = pyo.Var()
        m.limits.add(m.bill >= m.box.outputs[0])
    m.cost = pyo.Objective(expr=m.bill if auxiliary else m.box.outputs[0])


_LIMITS = np.array([1, 1, 1.4])


def as_flags(outputs: np.ndarray, which: Sequence[int] = (1, 3)) -> np.ndarray:
    """Some loads are told only as 0 if they hold, and 2 if they do not."""
    flags = np.r_[0, 2 * (outputs[1:] > _LIMITS)]
    return np.where(np.isin(range(4), which), flags, outputs)


def as_one_flag(outputs: np.ndarray) -> np.ndarray:
    """One flag stands for both binding limits, so the optimum is in its corner."""
    return np.r_[outputs[0], 2 * (outputs[1:3] > 1).any(), 0, outputs[3]]


def without_cost(outputs: np.ndarray, code: float) -> np.ndarray:
    """The cost is a ``code`` wherever a limit is broken."""
    return np.r_[code if (outputs[1:] > _LIMITS + 1e-7).any() else outputs[0], outputs[1:]]


def with_outliers(outputs: np.ndarray) -> np.ndarray:
    """Some way beyond the first limit the cost and a load are garbage of any size."""
    garbage = 10 ** (8 + 4 * np.sin(1e3 * outputs[2]))
    return outputs + (outputs[1] > 1.1) * garbage * np.array([1, 0, 1, 0])


def trays(
    draft: Draft, n: int, spacing: float, is_output: bool = False, slack: float = 0.0
) -> None:
    """The cost includes a count that is rounded up, and is least just before that rises.

    The jumps are ``spacing`` apart. With ``slack`` the optimum lies that far before the one jump.
    With ``is_output`` the count is an output of its own.
    """
    draft.add_variables(n)
    m, height, normal = draft.model, draft.draw(shapes.bowl), draft.rng.standard_normal(n)

    def simulate(u: np.ndarray) -> np.ndarray:
        needed = normal @ (u - draft.best) / np.linalg.norm(normal) / spacing
        count = 10.0 * (needed > slack) if slack else np.ceil(needed - 1e-9)
        smooth = height(u) - (0 if slack else 0.1 * needed)
        return np.array([draft.cost(smooth + (0 if is_output else 0.1 * count)), 20 + count])

    m.box = draft.black_box(lambda u: simulate(u)[: 1 + is_output], 1 + is_output)
    extra = 0.1 * draft.scale * (m.box.outputs[1] - 20) if is_output else 0
    m.cost = pyo.Objective(expr=m.box.outputs[0] + extra)


def calibration(draft: Draft, n_points: int) -> None:
    """Four parameters of two decays, fitted to exact measurements by least squares."""
    draft.add_variables(4)
    m, times = draft.model, np.sort(draft.rng.uniform(0, 4, n_points))

    def curve(u: np.ndarray) -> np.ndarray:
        return (1 + 3 * u[0]) * np.exp(-u[1] * times) - 3 * u[2] * np.exp(-(2 + 4 * u[3]) * times)

    m.box = draft.black_box(curve, n_points)
    misfit = sum((m.box.outputs[i] - y) ** 2 for i, y in enumerate(curve(draft.best).tolist()))
    m.cost = pyo.Objective(expr=draft.cost(misfit))


def sizing(draft: Draft, n: int, levels: int) -> None:
    """The cheapest whole sizes that keep three losses in bounds, known by enumeration."""
    draft.add_variables(n, n, levels)
    m, rng = draft.model, draft.rng
    prices = rng.uniform(0.5, 2, n)
    weights = rng.uniform(0.2, 2, (3, n)) * (rng.random((3, n)) < 0.7) + 0.02

    def losses(u: np.ndarray) -> np.ndarray:
        return (0.3 + u) ** -2.5 @ weights.T

    limits = losses(draft.best) * 1.001
    designs = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=n)))
    least = ((0.3 + designs[(losses(designs) <= limits).all(axis=1)]) ** 1.4 @ prices).min()
    m.box = draft.black_box(lambda u: losses(u) / limits, 3)
    m.limits = pyo.Constraint(range(3), rule=lambda m, i: m.box.outputs[i] <= 1)
    price = sum(p * (0.3 + u) ** 1.4 for p, u in zip(prices.tolist(), draft.unit))
    m.cost = pyo.Objective(expr=draft.cost(price - float(least)))


def categories(draft: Draft, n: int, sizes: Sequence[int], shift: float) -> None:
    """Each option adds a cost, and moves the best settings by up to ``shift``."""
    draft.add_variables(n)
    m, rng, height = draft.model, draft.rng, draft.draw(shapes.bowl)
    effects = []
    for size in sizes:
        extra = rng.permutation(np.r_[0, rng.uniform(0.05, 0.8, size - 1)])
        moves = shift * rng.uniform(-1, 1, (size, n)) * (extra > 0)[:, None]
        effects.append({f"type {k}": effect for k, effect in enumerate(zip(extra, moves))})
    choices = [Choice(options=list(options)) for options in effects]
    for i, choice in enumerate(choices):
        m.add_component(f"kind{i}", choice)

    def simulate(u: np.ndarray, *chosen: str) -> float:
        extra, moves = zip(*(options[name] for options, name in zip(effects, chosen)))
        return draft.cost(sum(extra) + height(u - sum(moves)))

    m.box = draft.black_box(simulate, extra=choices)
    m.cost = pyo.Objective(expr=m.box.outputs[0])
    draft.size += len(sizes)


def recycle(draft: Draft, n: int, tears: int, gain: float) -> None:
    """The first variables are tear streams. Opening the loop would lower the cost."""
    draft.add_variables(n)
    m, rng, height = draft.model, draft.rng, draft.draw(shapes.bowl)
    coupling = np.hstack([gain * np.eye(tears), 0.4 * rng.standard_normal((tears, n - tears))])
    multipliers = rng.uniform(-2, 2, tears)

    def simulate(u: np.ndarray) -> np.ndarray:
        returned = draft.best[:tears] + np.tanh(coupling @ np.expm1(u - draft.best))
        return np.r_[draft.cost(height(u) + multipliers @ (returned - u[:tears])), 1 + returned]

    m.box = draft.black_box(simulate, 1 + tears)
    m.loop = pyo.Constraint(
        range(tears), rule=lambda m, i: m.box.outputs[1 + i] == 1 + draft.unit[i]
    )
    m.cost = pyo.Objective(expr=m.box.outputs[0])


def hidden_limit(draft: Draft, n: int, integers: int = 0, limits: int = 1) -> None:
    """The cost falls toward limits beyond which calls fail, so the optimum is on their edge."""
    draft.add_variables(n, integers)
    m, height = draft.model, draft.draw(shapes.bowl)
    normals = draft.rng.standard_normal((limits, n))

    def simulate(u: np.ndarray) -> float:
        z = u - draft.best
        if (normals @ z + 0.5 * z @ z > 1e-12).any():
            raise RuntimeError("no convergence")
        return draft.cost(height(u) - 0.5 * np.sum(normals @ z))

    m.box = draft.black_box(simulate)
    m.cost = pyo.Objective(expr=m.box.outputs[0])


def hole_beside_optimum(draft: Draft) -> Callable[[np.ndarray], bool]:
    toward_middle = (0.5 - draft.best) / np.linalg.norm(0.5 - draft.best)
    return lambda u: np.linalg.norm(u - draft.best - 0.47 * toward_middle) < 0.45


def by_chance(draft: Draft) -> Callable[[np.ndarray], bool]:
    """One call in five fails, and its neighbours say nothing of which."""
    return lambda u: not draft.is_judged and zlib.crc32(u.tobytes()) % 5 == 0


def outside_an_island(draft: Draft) -> Callable[[np.ndarray], bool]:
    centre = draft.best + draft.rng.uniform(-0.12, 0.12, len(draft.best))
    return lambda u: np.linalg.norm(u - centre) > 0.3


def superstructure(draft: Draft, stages: int, units: int, n: int) -> None:
    """Stages in series. Each has one of several units, which passes its loss on to the next."""
    draft.add_variables(0)
    m, rng = draft.model, draft.rng
    m.loss = pyo.Var(range(stages))
    m.use = Disjunct(range(stages), range(units))
    m.stage = Disjunction(range(stages), rule=lambda m, s: [m.use[s, k] for k in range(units)])

    def simulate(height: Callable, extra: float, x: np.ndarray, received: float = 0.0) -> float:
        return extra + height(np.asarray(x)) + 0.7 * received + 0.1 * np.tanh(received)

    def declare(counted: Callable, *unit: Any) -> Callable:
        return lambda *inputs: (simulate if draft.is_judged else counted)(*unit, *inputs)

    for s in range(stages):
        counted = draft.watch(simulate)
        for k, extra in enumerate(rng.permutation(np.r_[0, rng.uniform(0.05, 0.8, units - 1)])):
            unit, height = m.use[s, k], draft.draw(shapes.bowl, rng.uniform(0.1, 0.9, n))
            unit.x = pyo.Var(range(n), bounds=(0, 1))
            inputs = [unit.x, m.loss[s - 1]] if s else [unit.x]
            function = declare(counted, height, extra)
            unit.box = ExternalBlackBox(function=function, inputs=inputs, outputs=m.loss[s])
    m.cost = pyo.Objective(expr=draft.cost(m.loss[stages - 1]))
    draft.size = stages * n + units


def front(draft: Draft, n: int, power: float, limited: bool = False) -> None:
    """Two objectives whose Pareto front is (t, 1 - t^power), along a curve through the box.

    With ``limited``, a constraint on an output binds along the whole front.
    """
    draft.add_variables(n)
    m, rng = draft.model, draft.rng
    height, drift = draft.draw(shapes.bowl, draft.best[1:]), rng.uniform(-0.1, 0.1, n - 1)
    normal = limited * rng.standard_normal(n - 1)

    def simulate(u: np.ndarray) -> np.ndarray:
        settings = u[1:] - drift * np.sin(3 * u[0])
        load = normal @ (settings - draft.best[1:])
        return np.array([draft.cost(1 - u[0] ** power + height(settings) - load), u[0], load])

    def hypervolume_share(objectives: np.ndarray) -> float:
        heights, firsts = (objectives[:, 0] - draft.optimum) / draft.scale, objectives[:, 1]
        order = np.argsort(firsts)
        lowest = np.minimum.accumulate(np.minimum(heights[order], 1.1))
        whole = 1.1**2 - power / (power + 1)
        return float(np.diff(np.r_[firsts[order], 1.1]) @ (1.1 - lowest) / whole)

    m.box = draft.black_box(simulate, 3)
    m.cost = pyo.Objective(range(2), rule=lambda m, i: m.box.outputs[i])
    if limited:
        m.limit = pyo.Constraint(expr=m.box.outputs[2] <= 0)
    draft.hypervolume_share = hypervolume_share


@dataclass(frozen=True)
class Family:
    """A run is solved within ``accuracy`` of the optimum, as a share of the objective's scale.

    The budget is ``calls_per_input`` (n + 1). Without one, the solver must stop by itself.
    """

    fill: Callable[[Draft], None]
    accuracy: float = 1e-4
    habits: Habits = Habits()
    calls_per_input: int | None = 30
    workers: int = 1


def _family(model: Callable, *args: Any, **options: Any) -> Family:
    own = {name: options.pop(name) for name in Family.__annotations__ if name in options}
    return Family(lambda draft: model(draft, *args, **options), **own)


_global = partial(_family, accuracy=1e-2)
_noisy = partial(_family, accuracy=3e-3, habits=Habits(noise=0.03), calls_per_input=25)
_rounded = partial(_family, accuracy=2e-3, habits=Habits(digits=4))
_many = partial(_family, calls_per_input=15)
_unlimited = partial(_family, accuracy=1e-2, calls_per_input=None)

GENERATED: dict[str, dict[str, Family]] = {
    "smooth": {
        "trough": _family(box, shapes.trough, 5),
        "valley": _family(box, shapes.valley, 4),
        "rates": _family(box, shapes.rates, 4),
        "power_law": _family(box, shapes.power_law, 4),
        "chain": _family(box, shapes.chain, 9),
    },
    "constrained": {
        "limits": _family(constrained, 5),
        "equalities": _family(constrained, 5, shapes.rates, equalities=2),
        "auxiliary": _family(constrained, 4, shapes.valley, auxiliary=True),
        "calibration": _family(calibration, 12),
    },
    "multimodal": {
        "wells": _global(box, shapes.wells, 3),
        "ripples": _global(box, shapes.ripples, 3),
        "wells_from_start": _global(box, shapes.wells, 4, start=0.2),
        "wells_with_limits": _global(constrained, 3, shapes.wells, auxiliary=True),
    },
    "nonsmooth": {
        "worst_case": _family(box, shapes.worst_case, 4, accuracy=3e-3),
        "limited_worst_case": _family(constrained, 4, shapes.worst_case, accuracy=3e-3),
        "auxiliary_penalty": _family(constrained, 3, shapes.penalty, auxiliary=True, accuracy=3e-3),
        "penalty": _family(box, shapes.penalty, 3, accuracy=3e-3),
    },
    "integer": {
        "integer_valley": _family(box, shapes.valley, 4, integers=4, levels=30),
        "mixed_trough": _family(box, shapes.trough, 5, integers=2),
        "mixed_limits": _family(constrained, 4, integers=2, accuracy=1e-3),
        "sizing": _family(sizing, 5, 7, accuracy=1e-2, calls_per_input=15),
    },
    "many integers": {
        "binaries": _many(box, shapes.trough, 24, integers=24, levels=2, accuracy=0.1),
        "limited_levels": _many(constrained, 13, integers=13, accuracy=0.03, calls_per_input=8),
        "levels": _many(box, shapes.chain, 15, integers=15, levels=6),
    },
    "categories": {
        "one_choice": _global(categories, 3, (6,), 0.4),
        "three_choices": _global(categories, 2, (3, 4, 3), 0.12),
    },
    "recycles": {
        "one_tear": _family(recycle, 4, 1, 0.9),
        "three_tears": _family(recycle, 6, 3, 0.6),
    },
    "failures": {
        "edge": _global(hidden_limit, 3),
        "corner": _global(hidden_limit, 4, integers=1, limits=2, accuracy=3e-2),
        "hole": _family(constrained, 3, habits=Habits(fails=hole_beside_optimum)),
        "island": _family(box, shapes.bowl, 3, habits=Habits(fails=outside_an_island)),
        "flaky_rates": _family(box, shapes.rates, 4, habits=Habits(fails=by_chance)),
        "flaky_limits": _family(constrained, 4, habits=Habits(fails=by_chance)),
    },
    "flags": {
        "one_flag": _global(constrained, 4, report=as_flags),
        "all_flags": _global(constrained, 5, report=partial(as_flags, which=(1, 2, 3))),
        "corner_flag": _global(constrained, 3, report=as_one_flag),
    },
    "sentinels": {
        "coded_cost": _family(constrained, 5, report=partial(without_cost, code=1e20)),
        "missing_cost": _family(constrained, 4, report=partial(without_cost, code=np.nan)),
        "outliers": _family(constrained, 4, report=with_outliers),
    },
    "jumps": {
        "jump_nearby": _family(trays, 5, 0.1, slack=0.1),
        "hidden_trays": _global(trays, 3, 0.12, accuracy=3e-3),
        "wide_trays": _global(trays, 6, 0.4, accuracy=3e-3),
        "counted_trays": _global(trays, 4, 0.2, is_output=True, accuracy=3e-3),
    },
    "noise": {
        "noisy_bowl": _noisy(box, shapes.bowl, 3),
        "noisy_limits": _noisy(constrained, 3),
        "noisy_choice": _noisy(categories, 2, (3,), 0.3),
        "noisy_wells": _noisy(box, shapes.wells, 2),
    },
    "rounded outputs": {
        "rounded_rates": _rounded(box, shapes.rates, 4),
        "rounded_limits": _rounded(constrained, 4),
        "rounded_tear": _rounded(recycle, 4, 2, 0.6, habits=Habits(digits=5)),
    },
    "superstructures": {
        "alternatives": _global(superstructure, 1, 5, 2, calls_per_input=15),
        "stages": _global(superstructure, 2, 3, 2, calls_per_input=15),
    },
    "fronts": {
        "concave_front": _family(front, 3, 2.0, accuracy=0.06, calls_per_input=15),
        "limited_front": _family(front, 4, 0.6, limited=True, accuracy=0.04, calls_per_input=15),
    },
    "workers": {
        "parallel_valley": _family(box, shapes.valley, 4, workers=4),
        "parallel_limits": _family(constrained, 5, workers=4),
    },
    "no budget": {
        "open_limits": _unlimited(constrained, 3),
        "open_wells": _unlimited(box, shapes.wells, 2),
        "open_ripples": _unlimited(box, shapes.ripples, 2),
    },
}
