"""Models for studies, and an operator who edits at random and keeps a plain list of results."""

import math
import random
from collections import Counter

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_blackbox import Choice, ExternalBlackBox

YIELDS = {"water": 0.0, "brine": 0.5, "oil": 0.2}
TRUTH = {
    "batch": lambda T, pH: (T - 37) ** 2 / 400 + (pH - 6.8) ** 2 / 2 + 1,
    "mix": lambda T, solvent, n: (T - 37) ** 2 / 400 - YIELDS[solvent] + (n - 3) ** 2 / 9,
    "first": lambda T: math.sqrt(T) / 5,
    "second": lambda y, pH: (y - 1.2) ** 2 + (pH - 6.8) ** 2,
    "cooler": lambda T, pH: T / 50 + pH / 10,
    "mixer": lambda T, back: T / 100 + back / 2,
    "splitter": lambda y: 0.4 * y,
    "way[0].unit": lambda T: 2 + (T - 30) ** 2 / 900,
    "way[1].unit": lambda T: 1 + (T - 60) ** 2 / 900,
}


def laboratory(kind="plain", functions=False):
    """Return a model of this kind, and the options that it needs."""
    m, options = pyo.ConcreteModel(), {}
    m.T, m.pH = pyo.Var(bounds=(20, 80)), pyo.Var(bounds=(5, 9))

    def box(name, noisy=False, outputs=None, **inputs):
        function = TRUTH[name] if functions else None
        return ExternalBlackBox(function=function, inputs=inputs, noisy=noisy, outputs=outputs)

    if kind == "choices":
        m.solvent, m.n = Choice(options=list(YIELDS)), pyo.Var(bounds=(1, 6), domain=pyo.Integers)
        m.mix = box("mix", T=m.T, solvent=m.solvent, n=m.n)
        cost = m.mix.output
    elif kind in ("series", "noisy series"):
        m.first = box("first", kind != "series", T=m.T)
        m.second = box("second", y=m.first.output, pH=m.pH)
        cost = m.second.output
    elif kind == "recycle":
        m.back = pyo.Var(bounds=(0, 1))
        m.mixer = box("mixer", T=m.T, back=m.back)
        m.splitter = box("splitter", outputs=m.back, y=m.mixer.output)
        cost = (m.mixer.output - 0.6) ** 2
    elif kind == "superstructure":
        m.result, m.way = pyo.Var(), Disjunct([0, 1])
        m.way[0].unit = box("way[0].unit", outputs=m.result, T=m.T)
        m.way[1].unit = box("way[1].unit", outputs=m.result, T=m.T)
        m.which, cost = Disjunction(expr=[m.way[0], m.way[1]]), m.result
    else:
        m.batch = box("batch", kind == "noisy", T=m.T, pH=m.pH)
        cost = m.batch.output
    if kind == "side by side":
        m.cooler = box("cooler", T=m.T, pH=m.pH)
        m.limit = pyo.Constraint(expr=m.cooler.output <= 1.35)
    if kind == "inner":
        m.steam = pyo.Var(bounds=(0, 9), initialize=1)
        m.heat = pyo.Constraint(expr=m.steam**2 >= m.T / 20)
        cost += m.steam
    m.cost = pyo.Objective(expr=cost)
    if kind == "front":
        m.heat = pyo.Objective(expr=m.T)
        options["objectives"] = [m.cost, m.heat]
    return m, options


def run(request, **changes):
    return TRUTH[request.box](**request.kwargs | changes)


def call_of(request):
    return request.box, tuple(request.kwargs.items())


def results_in(history):
    """Count the values that the records of one black box's calls hold; None for a failure."""
    return Counter(next(filter(None, record.outputs.values()), None) for record in history)


class Operator:
    """Applies random operations to a study, and notes in plain lists what they should leave.

    With one black box a point, ``results`` are those of the history, and ``spent`` is its cost.
    """

    def __init__(self, seed, kind, journal, solver="blackbox", **options):
        self.rng, self.noise = random.Random(seed), 0.05 * ("noisy" in kind)
        self.model, needed = laboratory(kind)
        self.solver = pyo.SolverFactory(solver)
        self.options = {"journal": journal, **options, **needed}
        self.study = self.solver.study(self.model, **self.options)
        self.open, self.results, self.abandoned, self.seen, self.spent = [], [], [], [], 0

    def step(self):
        operations = [self.ask, self.add, self.retract, self.reopen, self.tell, self.edit]
        weights = [4, 1, 1, 2, 4, 3, 1] if self.open else [4, 1, 1, 1, 0, 0, 0]
        self.rng.choices([*operations, self.abandon], weights)[0]()

    def ask(self):
        new = self.study.ask(self.rng.randint(1, 3))
        assert self.noise or not set(map(call_of, new)) & set(self.abandoned)
        self.open += new
        self.seen += new

    def tell(self, **changes):
        request = self.open.pop(self.rng.randrange(len(self.open)))
        changes = {name: value for name, value in changes.items() if name in request.kwargs}
        result = None if self.rng.random() < 0.1 else self.measure(request, changes)
        self.study.tell(request, result, inputs=changes or None)
        self.results.append(result)
        self.spent += 1

    def edit(self):
        self.tell(**self.settings())

    def abandon(self):
        self.study.abandon(request := self.open.pop(self.rng.randrange(len(self.open))))
        self.abandoned.append(call_of(request))

    def add(self):
        if self.seen:
            request, changes = self.rng.choice(self.seen), self.settings()
            inputs = {name: changes.get(name, value) for name, value in request.kwargs.items()}
            if inputs != request.kwargs:
                self.study.add(request.box, inputs, result := self.measure(request, inputs))
                self.results.append(result)

    def retract(self):
        if history := self.study.snapshot().history:
            self.study.retract(record := self.rng.choice(history))
            self.results = list((Counter(self.results) - results_in([record])).elements())

    def reopen(self):
        if self.options["journal"] is None:
            return
        self.study.close()
        self.study = self.solver.study(self.model, **self.options)
        wanted, self.open = Counter(map(call_of, self.open)), []
        while wanted - Counter(map(call_of, self.open)):
            self.open += (again := self.study.ask(1))
            assert again, "An open request did not come back."

    def settings(self):
        """Other inputs, which now and then lie outside the bounds."""
        rng = self.rng
        others = {
            "pH": rng.uniform(5, 9),
            "solvent": rng.choice(list(YIELDS)),
            "n": rng.randint(1, 6),
        }
        return {"T": rng.uniform(15, 85)} | {k: v for k, v in others.items() if rng.random() < 0.5}

    def measure(self, request, changes):
        return run(request, **changes) + self.noise * self.rng.gauss(0, 1)
