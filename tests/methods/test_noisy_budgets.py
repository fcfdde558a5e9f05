import random

import pytest
from kit import bowl, box_model, solve


@pytest.mark.parametrize("max_evals", range(21, 27))
def test_noisy_refinement_spends_any_budget_even_if_its_last_round_is_one_call(max_evals):
    noise = random.Random(0)
    m = box_model(lambda x, y: bowl(x, y) + noise.gauss(0, 0.02), noisy=True)
    assert solve(m, "blackbox", max_evals=max_evals).blackbox.n_evals == max_evals
