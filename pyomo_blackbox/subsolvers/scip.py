"""Nonlinear programs, with or without integers, to global optimality through SCIP."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_blackbox.subsolvers.deadline import interruptibly, seconds_left
from pyomo_blackbox.subsolvers.instance import Instance, Outcome, better
from pyomo_blackbox.subsolvers.scip_model import ScipModel
from pyomo_blackbox.subsolvers.solution import Status

GAP = 1e-6
# The limits on nodes end a solve at the same place on any machine. This one is a last resort.
_SECONDS_A_NODE = 0.03
_PARAMETERS = {
    "limits/gap": GAP,
    "limits/absgap": GAP,
    "misc/catchctrlc": False,
    # These fix an integer at a bound even if that is a pole, and so cut off all feasible points.
    "misc/allowstrongdualreds": False,
    # On programs this small and solved this often, these take most of the time and gain nothing.
    "heuristics/mpec/freq": -1,
    "heuristics/multistart/freq": -1,
    "misc/usesymmetry": 0,
    "presolving/maxrestarts": 0,
    "propagating/obbt/freq": -1,
    "separating/aggregation/freq": -1,
    # Below 1e-10 the LP solver prints a warning that cannot be turned off.
    "constraints/nonlinear/tightenlpfeastol": False,
}


def solve_with_scip(
    instance: Instance,
    translated: ScipModel,
    solve_locally: Callable[[Instance], Outcome],
    max_nodes: int,
) -> Outcome:
    """SCIP's verdict, which is one on the true program only away from singularities.

    ``solve_locally`` takes a continuous program. It makes a first incumbent of the start's
    integers, and brings SCIP's point from its tolerance to ours.
    """
    first = solve_locally(instance.with_integers_at(instance.start))
    if first.status is Status.UNBOUNDED:
        return first
    if first.status.ok:
        translated.suggest(first.point)
    model = translated.model
    ending = _run(model, max_nodes)
    best = first
    if ending != "error" and model.getNSols():
        found = instance.with_integers_at(translated.best_point())
        as_it_is = found.stop(Status.FEASIBLE, "")
        best = better(instance, best, solve_locally(found))
        if instance.accepts(as_it_is.point):
            best = better(instance, best, as_it_is)
    if best.status.ok and ending != "error" and model.isInfinity(-model.getDualbound()):
        far = solve_locally(replace(instance.relaxed(), start=best.point.x)).point
        if instance.falls_without_end(best.point, far.x - best.point.x):
            best = replace(best, status=Status.UNBOUNDED)
    return replace(_judge(instance, translated, ending, best), message=f"SCIP: {ending}")


def _run(model: Any, max_nodes: int) -> str:
    limits = {
        "limits/totalnodes": max(max_nodes, 1),
        "limits/time": min(seconds_left(), max(max_nodes, 1000) * _SECONDS_A_NODE),
    }
    from pyscipopt import SCIP_PARAMSETTING

    model.setHeuristics(SCIP_PARAMSETTING.FAST)
    model.setSeparating(SCIP_PARAMSETTING.FAST)
    model.setParams(_PARAMETERS | limits)
    try:
        interruptibly(model.optimizeNogil, model.interruptSolve)
    except Exception:  # PySCIPOpt raises no class of its own.
        return "error"
    return model.getStatus()


def _judge(instance: Instance, translated: ScipModel, ending: str, best: Outcome) -> Outcome:
    """SCIP's verdict counts as proven if its numbers were moderate and our own point agrees."""
    if best.status is Status.UNBOUNDED:
        return best
    if not best.status.ok:
        if ending == "infeasible":
            return Outcome(Status.INFEASIBLE, best.point, "", translated.is_well_scaled)
        return Outcome(Status.FAILED, best.point, "")
    if ending.endswith("limit") and ending != "gaplimit" or ending == "userinterrupt":
        return Outcome(Status.FEASIBLE, best.point, "")
    if ending not in ("optimal", "gaplimit"):
        return Outcome(Status.FAILED, best.point, "")
    cost, bound = translated.scaled_cost(best.point), translated.model.getDualbound()
    agrees = math.isclose(cost, bound, rel_tol=100 * GAP, abs_tol=100 * GAP)
    is_moderate = translated.is_well_scaled and np.isfinite(bound)
    return Outcome(Status.OPTIMAL, best.point, "", bool(agrees and is_moderate))
