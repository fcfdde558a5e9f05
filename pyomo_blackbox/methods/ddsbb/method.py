"""The solver ``ddsbb``, and which of its two tree searches suits a model."""

from __future__ import annotations

from pyomo_blackbox.methods.ddsbb.best_first import BestFirst
from pyomo_blackbox.methods.ddsbb.levels import LevelByLevel
from pyomo_blackbox.methods.ddsbb.options import DdsbbOptions
from pyomo_blackbox.search.interface import Method, Proposals, Report, Search

# With more inputs, the calls that one fit can take leave its bands too wide to prune.
_MOST_INPUTS = 30


class Ddsbb(Method):
    """Data-driven spatial branch and bound."""

    name = "ddsbb"
    summary = "Data-driven spatial branch and bound, with an estimated bound on the optimum"
    Options = DdsbbOptions
    max_variables = 200

    def __init__(self, search: Search, options: DdsbbOptions) -> None:
        super().__init__(search, options)
        estimate = options.estimate or _what_to_estimate(search)
        self._tree_search = (BestFirst if estimate == "outputs" else LevelByLevel)(search, options)

    def propose(self) -> Proposals:
        return self._tree_search.propose()

    def report(self) -> Report:
        return self._tree_search.report()


def _what_to_estimate(search: Search) -> str:
    problem = search.problem
    is_large = search.space.is_large_lattice or any(
        len(box.varying) > _MOST_INPUTS for box in problem.boxes
    )
    return "objective" if problem.is_plain or search.noisy or is_large else "outputs"
