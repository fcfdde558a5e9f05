import pytest
from benchmarks.prediction import SETS, Run, score, summary


def test_predictions_cover_the_truth_and_beat_the_baselines_also_on_saved_calls(tmp_path):
    case = SETS["development"]["yield"], Run("rbfopt", 8), tmp_path / "calls.csv"
    first, again = score(*case), score(*case)
    assert first.coverage >= 0.9 and first.ratios.max() < 1
    assert again.ratios == pytest.approx(first.ratios)
    assert summary("yield", [first, again]).count("( 2)") == 5
