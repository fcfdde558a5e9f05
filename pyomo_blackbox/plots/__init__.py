"""Pictures of a run. Each function takes a solver's results, and accepts and returns axes."""

from pyomo_blackbox.plots.front import plot_front
from pyomo_blackbox.plots.runs import plot_comparison, plot_level_set, plot_progress, plot_samples
from pyomo_blackbox.plots.slices import plot_slices

__all__ = [
    "plot_comparison",
    "plot_front",
    "plot_level_set",
    "plot_progress",
    "plot_samples",
    "plot_slices",
]
