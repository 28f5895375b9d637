import pytest
from scipy.special import stdtrit

from filtrax._numerics.student import student_95


@pytest.mark.parametrize("freedoms", [1, 2, 3, 7, 31, 32, 33, 255, 10**4, 2**32])
def test_the_quantile_is_scipys(freedoms):
    assert student_95(freedoms) == pytest.approx(stdtrit(freedoms, 0.975), rel=1e-10)
