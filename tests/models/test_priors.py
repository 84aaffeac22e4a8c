from functools import partial

import jax
import numpy as np
import pytest
from marks import slow
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import logit

from cardiozoo import inference as ci
from cardiozoo import models as cm
from cardiozoo.models.gaussian_kernels import TYPICAL_ECG, kernel_slope

NAMES = list(cm.ZOO)


@pytest.mark.parametrize("name", [*NAMES[::4], *slow(*(n for n in NAMES if n not in NAMES[::4]))])
def test_every_prior_reaches_its_model(name):
    """A site that the step does not use would not be among the parameters."""
    entry = cm.ZOO[name]
    expected = set(entry.priors) - ({"phase_sd"} if name == "multi_harmonic" else set())
    assert expected <= set(ci.describe(cm.with_priors(entry.model), length=4).parameters)


@pytest.mark.parametrize(
    ("kind", "log_density"),
    [
        ("scale", stats.lognorm(0.4, scale=0.2).logpdf(0.3)),
        ("factor", stats.lognorm(0.4).logpdf(0.3)),
        ("chance", stats.norm(logit(0.2), 0.4).logpdf(logit(0.3)) - np.log(0.3 * 0.7)),
        ("shift", stats.norm(0.2, 0.4 * 5).logpdf(0.3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_prior_has_its_documented_density(kind, log_density):
    prior = cm.Prior("level", kind, 0.4, unit="size").distribution({"level": 0.2, "size": -5.0})
    assert prior.log_prob(0.3) == pytest.approx(log_density, rel=1e-5)


def test_a_parameter_takes_the_place_of_its_argument():
    y, wave = np.linspace(-0.1, 0.1, 20), TYPICAL_ECG._replace(noise=0.5)
    model = cm.with_priors(partial(cm.kernel_ecg, ecg_wave=wave), learn="ecg_noise")
    fixed = handlers.substitute(model, {"ecg_noise": 0.07})
    ours = ci.KalmanFilter(fixed).run(0, y, 0 * y).attrs["log_evidence"]
    plain = ci.KalmanFilter(cm.kernel_ecg).run(0, y, 0 * y, ecg_wave=wave._replace(noise=0.07))
    assert ours == pytest.approx(plain.attrs["log_evidence"])
    with pytest.raises(ValueError, match="'ecg_nose' has no prior"):
        cm.with_priors(cm.kernel_ecg, learn=["ecg_nose"])


@pytest.mark.parametrize("phase", [2.0, np.pi - 1e-7, np.pi + 1e-7])
def test_a_wide_kernels_slope_is_that_of_all_its_turns(phase):
    def wrapped(at):
        return np.exp(-0.5 * ((at + 2 * np.pi * np.arange(-3, 4)) / 1.4) ** 2).sum()

    with jax.enable_x64(True):
        slope = float(kernel_slope(phase, 1.0, 1.4, 0.0, turns=2))
    assert slope == pytest.approx((wrapped(phase + 1e-5) - wrapped(phase - 1e-5)) / 2e-5, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", cm.ZOO)
def test_the_priors_have_their_spreads_and_let_nothing_blow_up(name):
    entry = cm.ZOO[name]
    drawn = Predictive(cm.with_priors(entry.model), num_samples=40)(jax.random.key(0), length=30)
    for site in entry.data.values():
        assert np.isfinite(drawn[site]).all(), site
    for site, prior in entry.priors.items():
        if site in drawn and prior.kind != "shift":
            normal = (logit if prior.kind == "chance" else np.log)(np.asarray(drawn[site]))
            assert normal.std(0).mean() == pytest.approx(prior.spread, rel=4 / np.sqrt(80)), site
