import numpy as np
import pytest

from cardiozoo.diagnostics.tracking import fmse, nmse, rmse, time_scaled_rmse, time_to_lock


def test_errors_by_hand():
    truth, estimate = np.array([1.0, 3.0, np.nan]), np.array([2.0, 0.0, 9.0])
    assert fmse(truth, estimate) == 5
    assert rmse(truth, estimate) == pytest.approx(np.sqrt(5))
    assert nmse(truth, np.full(3, 2.0)) == 1
    assert rmse(np.zeros((4, 2)), np.tile([1.0, 3.0], (4, 1))) == 2
    assert rmse([3.1], [-3.1], angle=True) == pytest.approx(2 * np.pi - 6.2)
    assert time_scaled_rmse(0.5, 3) == 1.5


def test_a_passing_touch_is_not_a_lock():
    estimate = np.repeat([3.0, 2.0, 3.0, 2.05], [10, 9, 11, 10])
    assert time_to_lock(np.full(40, 2.0), estimate, fs=10) == 3
    assert time_to_lock(np.full(40, 2.0), estimate, fs=10, tolerance=0.01) == np.inf


@pytest.mark.parametrize(
    ("truth", "estimate", "cause"),
    [
        ([1, 2], [1], "shape"),
        ([], [], "no samples"),
        ([1, 2], [1, np.nan], "NaN"),
        ([1, 1], [1, 2], "constant"),
    ],
)
def test_bad_input_is_named(truth, estimate, cause):
    with pytest.raises(ValueError, match=cause):
        nmse(truth, estimate)
