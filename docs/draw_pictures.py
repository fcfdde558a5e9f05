"""Draw the pictures of the documentation from the examples: python docs/draw_pictures.py"""

import runpy
from pathlib import Path

import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_blackbox.plots import plot_progress, plot_samples, plot_slices

DOCS = Path(__file__).parent


def main():
    model = runpy.run_path(str(DOCS.parent / "examples" / "reactor_design.py"))["build_model"]()
    results = pyo.SolverFactory("ddsbb").solve(model, max_evals=100)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_progress(results, ax=left)
    plot_samples(results, ax=right)
    figure.savefig(DOCS / "images" / "reactor.png", dpi=100)

    tank = runpy.run_path(str(DOCS.parent / "examples" / "greybox" / "otto_tank.py"))
    results = pyo.SolverFactory("blackbox").solve(tank["build_model"](), max_evals=7)
    plot_slices(results)[0, 0].figure.savefig(DOCS / "images" / "slices.png", dpi=80)


if __name__ == "__main__":
    main()
