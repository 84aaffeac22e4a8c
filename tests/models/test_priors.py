from functools import partial

import jax
import numpy as np
import pytest
from marks import slow
from numpyro import handlers
from numpyro.infer import Predictive

from cardiozoo import inference as ci
from cardiozoo import models as cm
from cardiozoo.models.gaussian_kernels import TYPICAL_ECG, kernel_slope

NAMES = list(cm.ZOO)


@pytest.mark.parametrize("name", [*NAMES[::2], *slow(*NAMES[1::2])])
def test_every_prior_reaches_its_model(name):
    """A site that the step does not use would not be among the parameters."""
    entry = cm.ZOO[name]
    expected = set(entry.priors) - ({"phase_sd"} if name == "multi_harmonic" else set())
    assert expected <= set(ci.describe(cm.with_priors(entry.model), length=4).parameters)


def test_a_parameter_takes_the_place_of_its_argument():
    y, wave = np.linspace(-0.1, 0.1, 20), TYPICAL_ECG._replace(noise=0.5)
    model = cm.with_priors(partial(cm.kernel_ecg, ecg_wave=wave), learn="ecg_noise")
    fixed = handlers.substitute(model, {"ecg_noise": 0.07})
    ours = ci.KalmanFilter(fixed).run(0, y, 0 * y).attrs["log_evidence"]
    plain = ci.KalmanFilter(cm.kernel_ecg).run(0, y, 0 * y, ecg_wave=wave._replace(noise=0.07))
    assert ours == pytest.approx(plain.attrs["log_evidence"])
    with pytest.raises(ValueError, match="'ecg_nose' has no prior"):
        cm.with_priors(cm.kernel_ecg, learn=["ecg_nose"])


def test_a_wide_kernels_slope_has_no_jump():
    with jax.enable_x64(True):
        sides = [kernel_slope(np.pi + d, 1.0, 1.4, 0.0, turns=2) for d in (-1e-7, 1e-7)]
        assert abs(sides[0] - sides[1]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", cm.ZOO)
def test_draws_from_the_priors_simulate_data(name):
    entry = cm.ZOO[name]
    drawn = Predictive(cm.with_priors(entry.model), num_samples=40)(jax.random.key(0), length=30)
    for site in entry.data.values():
        assert np.isfinite(drawn[site]).all() and np.ptp(drawn[site]) > 0, site
    assert all(np.ptp(drawn[site], axis=0).max() > 0 for site in set(entry.priors) & set(drawn))
