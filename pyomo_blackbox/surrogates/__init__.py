"""Surrogates: one Gaussian process with its parts and its uses, and the papers' own models."""

from pyomo_blackbox.surrogates.black_box import BlackBoxSurrogate, Surrogate
from pyomo_blackbox.surrogates.gaussian_process import GaussianProcess
from pyomo_blackbox.surrogates.likelihood import Tuning

__all__ = ["BlackBoxSurrogate", "GaussianProcess", "Surrogate", "Tuning"]
