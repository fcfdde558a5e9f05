"""Any Pyomo block to HiGHS or IPOPT, with exact sparse derivatives."""

from pyomo_blackbox.subsolvers.compiled import CompiledExpressions
from pyomo_blackbox.subsolvers.program import Program
from pyomo_blackbox.subsolvers.solution import Solution, Status
from pyomo_blackbox.subsolvers.vector_node import VectorFunction, VectorNode

__all__ = ["CompiledExpressions", "Program", "Solution", "Status", "VectorFunction", "VectorNode"]
