"""A method as a Pyomo solver, for the new-style factory and for the classic one."""

from __future__ import annotations

import logging
import sys
from importlib.metadata import version
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError
from pyomo.scripting.solve_config import default_config_block

from pyomo_blackbox.engine.run import Run
from pyomo_blackbox.engine.stopping import StopReason
from pyomo_blackbox.methods.contract import Method
from pyomo_blackbox.plugin.options import config_for, flatten, resolve
from pyomo_blackbox.plugin.pyomo_results import legacy_results, new_style_results
from pyomo_blackbox.results.answer import find_answer, remember_calls, variable_values
from pyomo_blackbox.results.outcome import BlackBoxResults, collect

logger = logging.getLogger("pyomo_blackbox")


class BlackBoxSolver(SolverBase):
    """Later sources of an option win: ``config``, ``options``, then the call to ``solve``."""

    method: ClassVar[type[Method]]

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", self.method.name))
        # The classic factory swallows a constructor's exception, so solve() does the checking.
        given = flatten(options)
        self.config.set_value(
            {name: given.pop(name) for name in list(given) if name in self.config}
        )
        self.options = Bunch(**given)

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo_blackbox").split(".")[:3])

    def solve(self, model: Any, **options: Any) -> Any:
        """Search, and load the best feasible point that was simulated."""
        run, found, values = self._run(model, options)
        results = new_style_results(found, values, run.options.load_solutions)
        results.solver_version = self.version()
        return results

    def _run(self, model: Any, options: dict[str, Any]) -> tuple[Run, BlackBoxResults, Any]:
        configured = {name: self.config[name] for name in self.config}
        given = configured | flatten(self.options) | flatten(options)
        run = Run(model, self.method, *resolve(self.name, given, self.method.Options))
        run.execute()
        answer = None if run.reason is StopReason.UNBOUNDED else find_answer(run)
        found = collect(run, self.name, answer)
        if run.options.tee:
            print(found, file=sys.stdout if run.options.tee is True else run.options.tee)
        if answer is None:
            if run.options.raise_exception_on_nonoptimal_result:
                raise NoFeasibleSolutionError(found.message)
            logger.warning("%s: %s The model is unchanged.", self.name, found.message)
            return run, found, None
        remember_calls(run.problem, answer)
        return run, found, variable_values(run.problem, answer)


class ClassicSolver(BlackBoxSolver):
    """What ``pyomo.environ.SolverFactory`` and ``pyomo solve`` expect of a solver."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    @classmethod
    def api_version(cls) -> Any:
        return SolverAPIVersion.V1

    def config_block(self, init: bool = False) -> Any:
        return default_config_block(self, init)[0]

    def set_options(self, options: Any) -> None:
        self.options.update(flatten(options))

    def solve(self, model: Any, **options: Any) -> Any:
        """Search, and load the best feasible point that was simulated."""
        run, found, values = self._run(model, options)
        return legacy_results(
            found, values, run.options.load_solutions, model, run.problem.objective
        )


def solver_for(method: type[Method], base: type[BlackBoxSolver] = ClassicSolver) -> Any:
    """The solver class that runs a method."""
    members = {"method": method, "CONFIG": config_for(method.Options), "__doc__": method.summary}
    return type(f"{method.__name__}Solver", (base,), members)


def register(method: type[Method]) -> None:
    """Make a method available under its name in both of Pyomo's factories."""
    add = SolverFactory.register(method.name, doc=method.summary)
    add(solver_for(method, BlackBoxSolver), solver_for(method))
