"""Each trick gives what plain JAX gives."""

import numpy as np
import pytest
import xarray as xr
from saved_streams import CASES

from cardiozoo.inference.speed.switch import is_on, plain_jax


@pytest.mark.parametrize("name", ["kalman", "switching", "marginalized", "map", "variable_rate"])
def test_a_filter_gives_the_same_result_without_them(name, compilations):
    make, y = CASES[name]
    quick = make().run(3, np.where(np.arange(len(y)) == 4, np.nan, y))
    compilations.clear()
    with plain_jax():
        assert not is_on()
        plain = make().run(3, np.where(np.arange(len(y)) == 4, np.nan, y))
    assert compilations
    xr.testing.assert_allclose(quick, plain, atol=1e-9)
