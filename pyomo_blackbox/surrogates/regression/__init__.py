"""Gaussian-process regression: the mean of noisy outputs, and how well it is known."""

from pyomo_blackbox.surrogates.regression.draws import Draws, Scale
from pyomo_blackbox.surrogates.regression.process import Form, Regression
from pyomo_blackbox.surrogates.regression.surface import Surfaces
from pyomo_blackbox.surrogates.regression.tuning import first_form, tune

__all__ = ["Draws", "Form", "Regression", "Scale", "Surfaces", "first_form", "tune"]
