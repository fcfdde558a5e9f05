import numpy as np

from pyomo_blackbox.surrogates.classifier import Classifier

CALLS, NEW = np.random.default_rng(0).random((2, 80, 8))


def test_an_edge_in_two_of_eight_inputs():
    def works(x):
        return x[:, 2] + x[:, 5] < 1.1

    chances = Classifier(CALLS, works(CALLS)).chance(NEW)
    assert ((chances > 0.5) == works(NEW)).mean() > 0.9


def test_failures_at_random_make_no_point_hopeless():
    worked = np.random.default_rng(1).random(len(CALLS)) > 0.3
    assert Classifier(CALLS, worked).chance(NEW).min() > 0.1  # Below that it is skipped.
