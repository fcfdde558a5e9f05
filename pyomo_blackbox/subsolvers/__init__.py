"""Any Pyomo block to HiGHS or IPOPT, with exact sparse derivatives."""

from pyomo_blackbox.subsolvers.deadline import seconds_left, until
from pyomo_blackbox.subsolvers.derivatives.compiled import CompiledExpressions
from pyomo_blackbox.subsolvers.derivatives.external import VectorFunction, VectorNode
from pyomo_blackbox.subsolvers.program import Program
from pyomo_blackbox.subsolvers.solution import Solution, Status

__all__ = [
    "CompiledExpressions",
    "Program",
    "Solution",
    "Status",
    "VectorFunction",
    "VectorNode",
    "seconds_left",
    "until",
]
