"""Draw the picture of the README from the reactor example: python docs/draw_pictures.py"""

import runpy
from pathlib import Path

import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_blackbox.plots import plot_progress, plot_samples

DOCS = Path(__file__).parent


def main():
    model = runpy.run_path(str(DOCS.parent / "examples" / "reactor_design.py"))["build_model"]()
    results = pyo.SolverFactory("ddsbb").solve(
        model, max_evals=300, estimate="objective", multifidelity=False
    )
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_progress(results, ax=left)
    plot_samples(results, ax=right)
    figure.savefig(DOCS / "images" / "reactor.png", dpi=100)


if __name__ == "__main__":
    main()
