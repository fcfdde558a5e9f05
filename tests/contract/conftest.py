import pytest
from kit import SOLVERS


@pytest.fixture(params=SOLVERS)
def solver(request):
    """Every test of this folder runs on every solver that ``SOLVERS`` names."""
    return request.param
