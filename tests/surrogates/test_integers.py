import numpy as np

from pyomo_blackbox.surrogates.integers import IntegerSurrogate


def test_quantities_and_labels_are_learned_among_idle_variables():
    def cost(x):
        return (x[:, 0] - 20) ** 2 / 100 + np.array([2, 0, 3, 1])[x[:, 1].astype(int)]

    upper, ordered = np.r_[40, np.full(13, 3)], np.arange(14) != 1
    errors, scores = [], []
    for seed in range(5):  # The likelihood has local optima, so one fit in several is poor.
        points, new = np.random.default_rng(seed).integers(upper + 1, size=(2, 100, 14)) * 1.0
        model = IntegerSurrogate(np.zeros(14), upper, np.ones(14, dtype=bool), ordered, 8)
        model.fit(points, cost(points), 100)
        mean, deviation = model.predict_change(new, 0)
        errors.append(mean - (cost(new) - cost(points)[0]))
        scores.append(errors[-1] / deviation)
    assert np.median(np.std(errors, axis=1)) < 0.15 * cost(new).std()
    assert (np.abs(scores) < 3).mean() > 0.9
