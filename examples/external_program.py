"""Optimize a program that reads an input file and prints a report, with a timeout and a journal.

The program sizes the insulation of a steam pipe. It stands in for a compiled simulator, down to
its Fortran exponents, and is written out here so that the example needs no compiler.
"""

import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo

from pyomo_blackbox import Command, ExternalBlackBox

PROGRAM = """
import math, sys

case = {name: float(value) for name, value in map(str.split, open(sys.argv[1]))}
radii = [0.05, 0.05 + case["WOOL"], 0.05 + case["WOOL"] + case["FOAM"]]
wool = math.log(radii[1] / radii[0]) / (2 * math.pi * 0.060)
foam = math.log(radii[2] / radii[1]) / (2 * math.pi * 0.025)
air = 1 / (2 * math.pi * radii[2] * 10)
loss = (case["STEAM"] - 20) / (wool + foam + air)
print(f"HEAT LOSS (W/M)      {loss:.12E}".replace("E+", "D+"))
print(f"FOAM HOT FACE (C)    {case['STEAM'] - loss * wool:.12E}".replace("E+", "D+"))
"""

TEMPLATE = """\
STEAM 250
WOOL  {wool}
FOAM  {foam}
"""


def build_model(folder):
    (folder / "pipe.py").write_text(PROGRAM)
    (folder / "pipe.inp.template").write_text(TEMPLATE)
    program = Command(
        [sys.executable, folder / "pipe.py", "pipe.inp"],
        template=folder / "pipe.inp.template",
        patterns={"loss": r"HEAT LOSS \(W/M\)", "hot_face": r"FOAM HOT FACE \(C\)"},
    )

    m = pyo.ConcreteModel()
    m.wool = pyo.Var(bounds=(0.01, 0.15))
    m.foam = pyo.Var(bounds=(0.005, 0.10))
    m.pipe = ExternalBlackBox(
        function=program,
        inputs={"wool": m.wool, "foam": m.foam},
        outputs=["loss", "hot_face"],
        timeout=60,
    )
    m.foam_survives = pyo.Constraint(expr=m.pipe.outputs["hot_face"] <= 120)
    m.cost = pyo.Objective(expr=0.4 * m.pipe.outputs["loss"] + 90 * m.wool + 140 * m.foam)
    return m


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        m = build_model(folder)
        # Keep the journal somewhere lasting, and a run that is killed goes on where it stopped.
        results = pyo.SolverFactory("blackbox").solve(
            m, max_evals=30, journal=folder / "pipe.jsonl"
        )

    print(f"Mineral wool   {1000 * pyo.value(m.wool):7.1f} mm")
    print(f"Foam           {1000 * pyo.value(m.foam):7.1f} mm")
    print(f"Foam hot face  {pyo.value(m.pipe.outputs['hot_face']):7.1f} C")
    print(f"Cost           {pyo.value(m.cost):7.2f} $/m a year")
    print(f"Program runs   {results.blackbox.n_evals:7d}")


if __name__ == "__main__":
    main()
