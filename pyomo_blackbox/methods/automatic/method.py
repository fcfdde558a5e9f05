from __future__ import annotations
from dataclasses import dataclass
import numpy as np
from pyomo_blackbox.methods.contract import Batch, Ending, Method, Proposals
from pyomo_blackbox.methods.refinement import Refinement
from pyomo_blackbox.methods.sampling import design
from pyomo_blackbox.methods.turns import Turns
from pyomo_blackbox.tune import T


@dataclass(frozen=True)
class Options:
    pass


class Automatic(Method):
    name = "blackbox"
    summary = "Chooses and combines the black-box methods"
    Options = Options
    max_variables = 1000
    refines_itself = True

    def propose(self) -> Proposals:
        search = self.search
        n = search.space.n
        refinement = Refinement(search)
        plain = search.problem.is_plain
        size = (
            int(T("init", 6) * (n + 1))
            if plain
            else max(len(b.varying) for b in search.problem.boxes) + 2
        )
        yield Batch(design(search, size, tries=10), "design")
        yield from refinement.descend_once(None if plain else T("g0", 0.5))
        while True:
            if refinement._is_time_to_polish():
                yield from refinement.polish()
            yield Batch(design(search, max(1, int(T("more", 0.5) * (n + 1)))), "design")
            yield from refinement.descend_once()
            yield from refinement.hop()
