"""A method as a Pyomo solver, for the new-style factory and for the classic one."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.scripting.solve_config import default_config_block

from pyomo_blackbox.engine.driver import drive
from pyomo_blackbox.plugin.ask_and_tell import AskAndTell
from pyomo_blackbox.plugin.options import config_for, flatten, resolve
from pyomo_blackbox.plugin.pyomo_results import legacy_results, new_style_results
from pyomo_blackbox.plugin.session import Packer, Session
from pyomo_blackbox.search.interface import Strategy


class BlackBoxSolver(SolverBase):
    """A method as a solver of Pyomo's new-style interface.

    Later sources of an option win: ``config``, ``options``, then the call to ``solve``.
    """

    method: ClassVar[type[Strategy]]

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
        session = self._begin(model, options)
        try:
            with session.errors_reported(), session.stack:
                drive(session.study, session.update_report)
        except Exception as error:
            error.history = session.history  # type: ignore[attr-defined]
            raise
        return session.results(self._packer(model))

    def study(self, model: Any, **options: Any) -> AskAndTell:
        """The same search, in which you make the calls: ``ask`` for them and ``tell`` results."""
        return AskAndTell(self._begin(model, options, is_manual=True), self._packer(model))

    def _begin(self, model: Any, options: dict[str, Any], is_manual: bool = False) -> Session:
        configured = {name: self.config[name] for name in self.config}
        nested = flatten(configured.pop("solver_options"))
        given = flatten(configured) | nested | flatten(self.options) | flatten(options)
        own = resolve(self.name, given, self.method.Options)
        return Session(self.name, model, self.method, *own, is_manual)

    def _packer(self, model: Any) -> Packer:
        return lambda found, values, duals, study: new_style_results(
            found, values, duals, study.options.load_solutions, model, self.version()
        )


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

    def _packer(self, model: Any) -> Packer:
        return lambda found, values, duals, study: legacy_results(
            found, values, duals, study.options.load_solutions, model, study.model.objective
        )


def solver_for(method: type[Strategy], base: type[BlackBoxSolver] = ClassicSolver) -> Any:
    """The solver class that runs a method."""
    members = {"method": method, "CONFIG": config_for(method.Options), "__doc__": method.summary}
    return type(f"{method.__name__}Solver", (base,), members)


def register(method: type[Strategy]) -> None:
    """Make a method available under its name in both of Pyomo's factories."""
    add = SolverFactory.register(method.name, doc=method.summary)
    add(solver_for(method, BlackBoxSolver), solver_for(method))
