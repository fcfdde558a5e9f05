"""A node's lower bound from the model's own algebra, over estimators of the outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from pyomo_blackbox.errors import DataError
from pyomo_blackbox.methods.boxes import Box
from pyomo_blackbox.methods.ddsbb.tree import Node
from pyomo_blackbox.model import Problem, Samples
from pyomo_blackbox.model.algebra import add_rows
from pyomo_blackbox.model.expressions import substitution
from pyomo_blackbox.model.sequence import BlackBox
from pyomo_blackbox.model.surrogate_model import SLACK_PRICE, relaxed_variables
from pyomo_blackbox.search.interface import Context
from pyomo_blackbox.subsolvers import Program, Solution, Status, VectorFunction, VectorNode
from pyomo_blackbox.surrogates import GaussianProcess
from pyomo_blackbox.surrogates.band import ConfidenceBands
from pyomo_blackbox.surrogates.data import TrainingSet
from pyomo_blackbox.surrogates.rbf import Interpolant, RbfSystem
from pyomo_blackbox.surrogates.rbf_bases import basis_named
from pyomo_blackbox.surrogates.training import output_groups
from pyomo_blackbox.surrogates.transforms import InputTransform, spans_wide_range

# A fit takes cubic time, so it gets this many calls for each input, within limits.
_CALLS_AN_INPUT, _FEWEST_CALLS, _MOST_CALLS = 15, 45, 120
_LATEST_CALLS = 8  # These tested the last bound, so they are never thinned out.
_NEIGHBOURHOOD = 3  # In sides of the node.
_CELLS = 500  # Calls in one cell of a grid this fine count as one.
_SHARP = 0.1 / _CELLS  # The multiquadric's shape: below the calls' spacing, it cannot overshoot.


class Calls(NamedTuple):
    """The successful calls of one black box, oldest first, in its inputs that vary."""

    inputs: np.ndarray
    outputs: np.ndarray


def capacity(n_inputs: int) -> int:
    """The most calls that one fit takes."""
    return min(max(_CALLS_AN_INPUT * n_inputs, _FEWEST_CALLS), _MOST_CALLS)


def fit_bands(
    calls: Calls, reached: np.ndarray, previous: ConfidenceBands | None
) -> ConfidenceBands:
    """Bands for the inputs that a node reaches, of which ``reached`` holds some, one a row."""
    low, high = reached.min(axis=0), reached.max(axis=0)
    seen = np.ptp(calls.inputs, axis=0)
    width = np.where(high > low, high - low, np.where(seen > 0, seen / 4, 1.0))
    chosen = _choose((calls.inputs - (low + high) / 2) / width)
    inputs, outputs = calls.inputs[chosen], calls.outputs[chosen]
    data, processes = TrainingSet.of(inputs, outputs), []
    for number, group in enumerate(output_groups(outputs.shape[1])):
        own = data.of_outputs(group)
        if previous is None:
            fits = [GaussianProcess(own, axes, has_trend=False) for axes in _axes(inputs, low)]
            processes.append(min(fits, key=lambda each: each.posterior.cost))
        else:
            processes.append(previous.model.processes[number].refit(own))
    spread = np.ptp(np.quantile(outputs, [0.25, 0.75], axis=0), axis=0)
    return ConfidenceBands(
        processes, np.where(spread > 0, spread, np.ptp(outputs, axis=0) + (spread == 0))
    )


def _axes(inputs: np.ndarray, least: np.ndarray) -> list[InputTransform]:
    """The inputs as they are and, if any has a wide positive range, with logarithms."""
    low, high = np.minimum(inputs.min(axis=0), least), inputs.max(axis=0)
    width, wide = np.where(high > low, high - low, 1.0), spans_wide_range(low, high)
    choices = [InputTransform.linear((low + high) / 2, width)]
    if wide.any():
        centre = np.where(wide, np.sqrt(np.abs(low * high)), (low + high) / 2)
        ratio = np.where(wide, high / np.where(wide, low, 1), 1)
        choices.append(InputTransform(centre, np.where(wide, np.log(ratio), width), wide))
    return choices


def _choose(offsets: np.ndarray) -> np.ndarray:
    """Rows of ``offsets`` from a node's middle, in its sides: those inside, then the nearest."""
    latest_first = np.unique(np.rint(offsets[::-1] * _CELLS), axis=0, return_index=True)[1]
    rows = len(offsets) - 1 - np.sort(latest_first)
    outside = np.linalg.norm(np.maximum(np.abs(offsets[rows]) - 0.55, 0), axis=1)
    count, inside = capacity(offsets.shape[1]), rows[outside == 0]
    if len(inside) <= count:
        # Far calls blur a small node, so they only make up twice the terms of a quadratic.
        n = offsets.shape[1]
        count = min(count, max(int((outside <= _NEIGHBOURHOOD).sum()), (n + 1) * (n + 2)))
        return rows[np.argsort(outside, kind="stable")[:count]]
    chosen = list(range(_LATEST_CALLS))
    gaps = cdist(offsets[inside], offsets[inside[chosen]]).min(axis=1)
    while len(chosen) < count:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(
            gaps, np.linalg.norm(offsets[inside] - offsets[inside[chosen[-1]]], axis=1)
        )
    return inside[chosen]


def fit_success(samples: Samples, box: Box) -> Interpolant:
    """A function of the node's unit coordinates: 1 at samples that worked, -1 at the others."""
    unit = box.to_unit(samples.points)
    offsets, failed = unit - 0.5 * (box.width > 0), np.isnan(samples.objectives)
    kinds = [rows for rows in (np.flatnonzero(~failed), np.flatnonzero(failed)) if len(rows)]
    chosen = np.concatenate([rows[_choose(offsets[rows])] for rows in kinds])
    labels = np.where(failed[chosen], -1.0, 1.0)
    system = RbfSystem(basis_named("multiquadric", _SHARP), unit[chosen])
    return Interpolant(system, labels, with_power=False)


def importance(bands: Sequence[ConfidenceBands], inputs: Sequence[np.ndarray]) -> np.ndarray:
    """For each side of a node, the length scales that it spans, squared and summed over outputs.

    ``inputs`` are those of each black box at the sides' lower ends, and then at their upper ends.
    """
    total = np.zeros(len(inputs[0]) // 2)
    for box_bands, ends in zip(bands, inputs):
        for process in box_bands.model.processes:
            low, high = np.split(process.input_transform(ends) @ process.metric.T, 2)
            total += np.square(high - low).sum(axis=1)
    return np.nan_to_num(total)


def relaxation_block(model: Any, calls: Mapping[Any, tuple[ArrayLike, ArrayLike]]) -> Any:
    """Optimize a model with each output free between estimators that are fitted to calls.

    ``calls`` maps each black box, or its name, to its inputs and its outputs, one call a row.
    With the searched variables x = lower + width u, the outputs y and the other variables z::

        optimize    f(x, y, z) + price Σ slack                              bound
        subject to  the model's constraints in x, y and z                   rows
        where       y = (1 - w) below(x) + w above(x) + spread (excess - deficit)
                    0 ≤ u, w ≤ 1

    The objective has the model's sense and units. Only outputs that are constrained have slacks,
    which can only loosen the bound: they give a node without a feasible point a finite, poor one.
    Searched integers are relaxed, since the tree branches on them. ``x`` is indexed by name.
    """
    problem = Problem(model, 1e-6, np.random.default_rng(0))
    given = {getattr(key, "name", key): pair for key, pair in calls.items()}
    data = [_checked(box, given) for box in problem.boxes]
    bands = [fit_bands(each, each.inputs, None) for each in data]
    block = build_relaxation(problem, bands)
    if problem.algebra.sign < 0:
        block.bound.set_value(-block.bound.expr)
        block.bound.sense = pyo.maximize
    return block


def _checked(box: BlackBox, given: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Calls:
    name, sizes = box.port.component.name, (len(box.port.inputs), len(box.port.outputs))
    if name not in given:
        raise DataError(f"No calls are given for the black box '{name}'.")
    inputs, outputs = (np.asarray(rows, dtype=float) for rows in given[name])
    inputs, outputs = (rows[:, None] if rows.ndim == 1 else rows for rows in (inputs, outputs))
    if (inputs.shape[1:], outputs.shape) != (sizes[:1], (*inputs.shape[:1], sizes[1])):
        raise DataError(
            f"A call of '{name}' has {sizes[0]} inputs and {sizes[1]} outputs, but the shapes "
            f"given are {inputs.shape} and {outputs.shape}."
        )
    if len(inputs) < len(box.varying) + 2 or not np.isfinite(np.hstack([inputs, outputs])).all():
        raise DataError(
            f"'{name}' needs at least {len(box.varying) + 2} calls, all finite: leave failed "
            "ones out."
        )
    return Calls(box.features(inputs), outputs)


def build_relaxation(
    problem: Problem, bands: Sequence[ConfidenceBands], success: VectorFunction | None = None
) -> Any:
    """``relaxation_block``, minimized, over the whole space. ``success`` keeps it from failures.

    Its objective is divided by ``scale`` after ``offset`` is taken off.
    """
    algebra, space = problem.algebra, problem.space
    block, axes = pyo.ConcreteModel("relaxation"), range(space.n)
    block.lower = pyo.Param(axes, mutable=True, initialize=dict(enumerate(space.lower.tolist())))
    block.width = pyo.Param(axes, mutable=True, initialize=dict(enumerate(space.width.tolist())))
    block.offset = pyo.Param(mutable=True, initialize=0)
    block.scale = pyo.Param(mutable=True, initialize=1)
    block.u = pyo.Var(axes, bounds=(0, 1), initialize=0.5)
    block.slack = pyo.VarList(bounds=(0, None), initialize=0)
    x = [block.lower[i] + block.width[i] * u for i, u in block.u.items()]
    names = [axis.name for axis in space.axes]
    block.x = pyo.Expression(names, initialize=dict(zip(names, x)))
    pairs = relaxed_variables(block, algebra, problem.sequence, x) + _add_others(block, problem)
    rewrite = substitution(pairs + _add_outputs(block, problem, bands, substitution(pairs)))
    add_rows(block, "rows", algebra.rows, rewrite)
    if success is not None:
        block.success = VectorNode(success)
        chance = block.success.output(0, list(block.u.values()))
        block.works = pyo.Constraint(expr=chance + block.slack.add() >= 0)
    block.bound = pyo.Objective(
        expr=(rewrite(algebra.objective) - block.offset) / block.scale
        + SLACK_PRICE * sum(block.slack.values())
    )
    return block


def _add_others(block: Any, problem: Problem) -> list[tuple[Any, Any]]:
    """A copy ``z`` of each variable that is neither searched nor an output."""
    algebra = problem.algebra
    block.z = pyo.Var(problem.sequence.following + problem.inner_problem.indices)
    for index, z in block.z.items():
        z.domain, z.bounds = algebra.x[index].domain, algebra.x[index].bounds
        z.set_value(algebra.x[index].value, skip_validation=True)
    return [(algebra.x[index], z) for index, z in block.z.items()]


def _add_outputs(
    block: Any, problem: Problem, bands: Sequence[ConfidenceBands], rewrite: Any
) -> list[tuple[Any, Any]]:
    algebra, pairs = problem.algebra, []
    constrained = algebra.outputs.intersection(i for row in algebra.rows for i in row.variables)
    block.w = pyo.Var(sorted(algebra.outputs), bounds=(0, 1), initialize=0.5)
    block.spread = pyo.Param(sorted(constrained), mutable=True)
    for number, (box, box_bands) in enumerate(zip(problem.boxes, bands)):
        node = VectorNode(box_bands)
        block.add_component(f"estimators_{number}", node)
        inputs = [rewrite(expression) for expression in box.features.expressions]
        for position, index in enumerate(box.port.outputs):
            below, above = (node.output(2 * position + side, inputs) for side in (0, 1))
            y = (1 - block.w[index]) * below + block.w[index] * above
            if index in constrained:
                block.spread[index] = float(box_bands.spread[position])
                y = y + block.spread[index] * (block.slack.add() - block.slack.add())
            pairs.append((algebra.x[index], y))
    return pairs


_PROBES = 30  # Random points that show which inputs a node reaches, and where its bands are wide.
_RANDOM_STARTS = 2
_MOST_NODES = 40
# The estimators' roundoff hides the last digits and defeats a line search, so IPOPT stops once the
# objective has settled. What that may leave, in units of ``scale``, is taken off the bound.
_IPOPT = {
    "tol": 1e-4,
    "compl_inf_tol": 1e-6,
    "acceptable_tol": 1e-1,
    "acceptable_iter": 3,
    "acceptable_obj_change_tol": 1e-5,
    "acceptable_compl_inf_tol": 1e-5,
    "accept_after_max_steps": 5,
}
_RESOLUTION = 5e-4
_STAY_NEAR = {"mu_init": 1e-5}  # A strong barrier would drive a good start out of its basin.
_MOST_ITERATIONS = 100


class Minimum(NamedTuple):
    """A solution of a node's relaxation: an unrounded ``point`` and its inner variables."""

    value: float
    point: np.ndarray
    inner: np.ndarray
    has_slack: bool
    is_optimal: bool


@dataclass
class NodeFit:
    """What a node's bound rests on. Its children start from it."""

    bands: list[ConfidenceBands]
    minimum: Minimum | None = None


class OutputBounding:
    """Fits the estimators of a node, and solves its relaxation from several starts."""

    def __init__(self, context: Context) -> None:
        self._context, self._problem = context, context.problem
        self._compiled: dict[bool, tuple[Any, Program]] = {}
        self.offset, self.scale = 0.0, 1.0  # Of the objective near the best point.

    def can_fit(self) -> bool:
        """Whether more samples have worked than a gradient takes in any black box.

        Calls are not counted: a black box with discrete inputs may never have so many.
        """
        samples = self._context.samples
        most = max(len(box.features.expressions) for box in self._problem.boxes)
        return len(samples) - samples.n_failed > most + 1

    def _calls(self) -> list[Calls]:
        calls = []
        for box in self._problem.boxes:
            outputs = box.readings.training_outputs()
            is_whole = ~np.isnan(outputs).any(axis=1)
            calls.append(Calls(box.features(box.calls.inputs[is_whole]), outputs[is_whole]))
        return calls

    def update(
        self, node: Node, previous: NodeFit | None, cutoff: float, all_starts: bool
    ) -> NodeFit:
        """Set the node's bound. Once it is below ``cutoff``, only ``all_starts`` tries more."""
        box, space = node.box, self._context.space
        probes = space.sample(self._context.rng.random((_PROBES, space.n)), box.bounds)
        estimate = NodeFit(self._fit(np.vstack([box.bounds, probes]), previous))
        self._load(box, estimate.bands)
        minima, statuses = [], set()
        for start, is_feasible in self._starts(node, probes, previous):
            status, minimum = self._minimize(box, estimate.bands, start, cutoff, is_feasible)
            statuses.add(status)
            minima += [minimum] if minimum else []
            if minimum and minimum.value < cutoff and not all_starts:
                break
        # A feasible sample is a point of the relaxation, so a higher minimum is only a local one.
        least = node.least_feasible(self._context.samples)
        minima = [each for each in minima if each.value <= least + _RESOLUTION * self.scale]
        estimate.minimum = min(minima, key=lambda each: each.value, default=None)
        node.is_solved = any(minimum.is_optimal for minimum in minima)
        if estimate.minimum:
            # An unfinished solve shows that the bound is no higher, but cannot raise it.
            node.bound = min(estimate.minimum.value, math.inf if node.is_solved else node.bound)
        if Status.UNBOUNDED in statuses:
            node.bound, node.is_solved = -math.inf, False
        elif statuses == {Status.INFEASIBLE} and self._context.samples.best_objective < least:
            node.bound, node.is_solved = math.inf, True
        node.importance = self._importance(box, estimate.bands)
        return estimate

    def _importance(self, box: Box, bands: list[ConfidenceBands]) -> np.ndarray:
        n = box.space.n
        ends = np.tile(box.from_unit(np.full(n, 0.5)), (2, n, 1))
        ends[:, range(n), range(n)] = box.bounds
        return importance(bands, self._inputs(bands, ends.reshape(-1, n)))

    def lowest_prediction(self, box: Box, estimate: NodeFit) -> Minimum | None:
        """The optimum with each output at its prediction, near that of the relaxation."""
        assert estimate.minimum is not None
        inputs = self._inputs(estimate.bands, estimate.minimum.point[None])
        self._load(box, [each.prediction(near[0]) for each, near in zip(estimate.bands, inputs)])
        return self._minimize(box, estimate.bands, estimate.minimum.point, math.inf)[1]

    def _fit(self, points: np.ndarray, previous: NodeFit | None) -> list[ConfidenceBands]:
        calls = self._calls()
        earlier = previous.bands if previous else [fit_bands(c, c.inputs, None) for c in calls]
        return [*map(fit_bands, calls, self._inputs(earlier, points), earlier)]

    def _states(self, bands: list[ConfidenceBands], points: np.ndarray) -> np.ndarray:
        return self._problem.surrogate_model.predict_states([b.model for b in bands], points)

    def _inputs(self, bands: list[ConfidenceBands], points: np.ndarray) -> list[np.ndarray]:
        states = self._states(bands, points)
        return [box.features(box.batch_inputs(states)) for box in self._problem.boxes]

    def _starts(
        self, node: Node, probes: np.ndarray, previous: NodeFit | None
    ) -> list[tuple[np.ndarray, bool]]:
        """The last minimizer, the best sample, the probe farthest from any, and random ones.

        Each comes with whether it is known to be feasible.
        """
        samples, box = self._context.samples, node.box
        members = node.members(samples)
        starts = []
        if previous and previous.minimum:
            starts.append((np.clip(previous.minimum.point, *box.bounds), False))
        if len(members):
            best = members[np.nan_to_num(samples.values(members), nan=np.inf).argmin()]
            gaps = box.space.distances(probes, samples.points[members]).min(axis=1)
            starts.append((samples.points[best], bool(samples.feasible[best])))
            starts.append((probes[gaps.argmax()], False))
        return starts + [(probe, False) for probe in probes[:_RANDOM_STARTS]]

    def _load(self, box: Box, bands: list[ConfidenceBands]) -> None:
        samples = self._context.samples
        success = fit_success(samples, box) if samples.n_failed else None
        if (key := success is not None) not in self._compiled:
            block = build_relaxation(self._problem, bands, success)
            self._compiled[key] = block, Program(block)
        block, _ = self._loaded = self._compiled[key]
        if success is not None:
            block.success.function = success
        for number, (black_box, box_bands) in enumerate(zip(self._problem.boxes, bands)):
            block.component(f"estimators_{number}").function = box_bands
            for index, spread in zip(black_box.port.outputs, box_bands.spread.tolist()):
                if index in block.spread:
                    block.spread[index] = spread
        for i, u in block.u.items():
            block.lower[i], block.width[i] = float(box.lower[i]), float(box.width[i])
            u.setub(1 if box.width[i] else 0)
        block.offset, block.scale = self.offset, self.scale

    def _minimize(
        self,
        box: Box,
        bands: list[ConfidenceBands],
        start: np.ndarray,
        cutoff: float,
        is_feasible: bool = False,
    ) -> tuple[Status, Minimum | None]:
        """The model's own integers stay relaxed where that already reaches ``cutoff``."""
        (block, program), problem = self._loaded, self._problem
        values = np.zeros(len(problem.algebra.x))
        values[problem.inner_problem.indices] = problem.inner_problem.start
        values[problem.sequence.known] = self._states(bands, start[None])[0]
        for index, z in block.z.items():
            z.set_value(float(values[index]), skip_validation=True)
        block.u.set_values(dict(enumerate(box.to_unit(start).tolist())), skip_validation=True)
        block.slack.setub(0 if is_feasible else None)
        ipopt = _IPOPT | _STAY_NEAR if is_feasible else _IPOPT
        options: dict[str, Any] = {"max_iterations": _MOST_ITERATIONS, "ipopt_options": ipopt}
        solution = program.solve(relax_integers=True, tolerance=1e-6, **options)
        if solution.ok and program.has_integers and self._value(solution) < cutoff:
            whole = program.solve(
                start=solution.x, max_nodes=_MOST_NODES, tolerance=1e-6, **options
            )
            solution = whole if whole.status is Status.OPTIMAL else solution
        if not solution.ok:
            return solution.status, None
        u = solution.values(block.u)
        u = np.where(u < 1e-4, 0, np.where(u > 1 - 1e-4, 1, u))  # IPOPT stops short of a bound.
        return solution.status, Minimum(
            self._value(solution),
            box.lower * (1 - u) + box.upper * u,
            solution.values([block.z[index] for index in problem.inner_problem.indices]),
            has_slack=bool(solution.values(block.slack).sum() > 1e-6),
            is_optimal=solution.status is Status.OPTIMAL,
        )

    def _value(self, solution: Solution) -> float:
        return self.offset + self.scale * (solution.objective - _RESOLUTION)
