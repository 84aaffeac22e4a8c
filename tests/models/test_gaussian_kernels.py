import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import signal, stats

from cardiozoo import inference as ci
from cardiozoo.inference.declaration.reader import read
from cardiozoo.models import WrappedNormal, adaptive_ecg, joint_ecg_abp, kernel_ecg
from cardiozoo.models.gaussian_kernels import TYPICAL_ABP, TYPICAL_ECG
from cardiozoo.models.parts import Bands


@pytest.mark.parametrize(("name", "wave"), [("ecg", TYPICAL_ECG), ("abp", TYPICAL_ABP)])
@pytest.mark.parametrize("phase", [-1.1, 0.05, 3.0])
def test_jacobians_equal_equation_14(name, wave, phase):
    alpha, b, theta = wave[:3]
    omega, delta = 7.0, 1 / 250
    d = np.angle(np.exp(1j * (phase - theta)))
    d = np.stack([d, d - 2 * np.pi * np.sign(d)])  # a kernel, and its nearest other turn
    bump = np.exp(-0.5 * (d / b) ** 2)
    by_kernel = [
        -delta * omega * d / b**2 * bump,
        2 * delta * omega * alpha * d / b**3 * (1 - 0.5 * (d / b) ** 2) * bump,
        delta * omega * alpha / b**2 * (1 - (d / b) ** 2) * bump,
    ]
    with jax.enable_x64(True):
        declaration, xs, *_ = read(joint_ecg_abp, np.zeros(1), np.zeros(1), np.zeros(1))

        def step(sites):
            state = {"phase": jnp.asarray(phase), "ecg": jnp.zeros(()), "abp": jnp.zeros(())}
            choose = lambda site, distribution, _: sites.get(site.name, distribution.mean)  # noqa: E731
            return declaration.step(state, [x[0] for x in xs], choose)[0]

        jacobian = jax.jit(jax.jacfwd(step))(
            {"omega": omega, f"{name}_kernels": np.array(wave[:3])}
        )
    np.testing.assert_allclose(jacobian[name][f"{name}_kernels"], np.sum(by_kernel, 1), atol=1e-12)
    np.testing.assert_allclose(jacobian[name]["omega"], -delta * np.sum(alpha / b**2 * d * bump))
    np.testing.assert_allclose(jacobian["phase"]["omega"], delta)
    assert not np.any(jacobian["phase"][f"{name}_kernels"])


@pytest.mark.parametrize("model", [joint_ecg_abp, adaptive_ecg])
def test_defaults_simulate_a_resting_adult(model):
    drawn = Predictive(model, num_samples=1)(jax.random.key(0), length=2500)
    ecg, abp = np.asarray(drawn["ecg"][0]), np.asarray(drawn["abp"][0])
    r_peaks = signal.find_peaks(ecg, height=0.7, distance=50)[0]
    assert 60 * 250 / np.diff(r_peaks).mean() == pytest.approx(72, abs=2)
    assert 65 < abp.min() < 90
    assert 110 < abp.max() < 140
    assert 0.2 < abp[r_peaks[3] : r_peaks[4]].argmax() / 250 < 0.4


def test_numpyro_can_score_the_declaration_across_gaps():
    drawn = Predictive(kernel_ecg, num_samples=1)(jax.random.key(0), length=20)
    drawn = {name: value[0] for name, value in drawn.items()}
    ecg, phase = np.array(drawn.pop("ecg_obs")), drawn.pop("phase_obs")
    whole = log_density(kernel_ecg, (ecg, phase), {}, drawn)[0]
    left_out = stats.norm(drawn["ecg"][5], TYPICAL_ECG.noise).logpdf(ecg[5])
    ecg[5] = np.nan
    assert log_density(kernel_ecg, (ecg, phase), {}, drawn)[0] == pytest.approx(whole - left_out)


def test_structure_of_the_joint_model():
    found = ci.describe(joint_ecg_abp, *np.zeros((3, 5)))
    assert (found.linear, found.nonlinear, found.angles) == (("abp", "ecg"), ("phase",), ("phase",))


@given(loc=st.floats(-9, 9), scale=st.floats(0.2, 5), value=st.floats(-3.14, 3.14))
def test_wrapped_normal_density(loc, scale, value):
    expected = stats.norm(loc, scale).pdf(value + 2 * np.pi * np.arange(-30, 31)).sum()
    with jax.enable_x64(True):
        assert WrappedNormal(loc, scale).log_prob(value) == pytest.approx(
            np.log(expected), abs=1e-6
        )


def test_bands_have_unit_variance_and_their_stated_spectrum():
    bands = Bands((2.0, 20.0), 100.0)

    def model():
        def step(state, _):
            return (state := bands.step("x", state)), numpyro.deterministic("noise", state[0])

        scan(step, bands.start("x"), None, length=200)

    noise = np.asarray(Predictive(model, num_samples=2000)(jax.random.key(0))["noise"])
    np.testing.assert_allclose(noise[:, [0, 5, -1]].var(0), 1, atol=4 * np.sqrt(2 / 2000))
    frequencies, power = signal.periodogram(noise, 100, "hann", axis=1, detrend=False)
    np.testing.assert_allclose(
        50 * power.mean(0)[1:-1], bands.spectrum(frequencies[1:-1]), rtol=0.15
    )
