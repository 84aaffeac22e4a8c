import numpy as np
import pytest

import cardiozoo as cz
from cardiozoo.models import KernelWave


def test_a_stretched_phase_turns_once_between_beats():
    phase, omega = cz.beat_phase([0.75, 1.25, 2.5, 3.5, 4.5], [1.0, 2.0, 4.0])
    np.testing.assert_allclose(phase / np.pi, [-0.5, 0.5, 0.5, -0.5, 0.5])
    np.testing.assert_allclose(omega / np.pi, [2, 2, 1, 1, 1])


def test_an_unstretched_phase_passes_each_beat_at_one_rate_and_waits_in_a_pause():
    phase, omega = cz.beat_phase([1.25, 2.25, 2.9, 3.1, 3.75], [0.0, 1.0, 2.0, 4.0], stretch=False)
    np.testing.assert_allclose(phase / np.pi, [0.5, 0.5, 1, -1, -0.5])
    np.testing.assert_allclose(omega, 2 * np.pi)


def test_kernels_level_and_noise_are_recovered_across_gaps_and_turns():
    truth = KernelWave(np.array([1.0, -0.4]), np.array([0.1, 0.4]), np.array([0.0, 2.0]), 3.0)
    phase = 0.0291 * np.arange(10_000)
    x = np.asarray(truth.at(phase)) + np.random.default_rng(0).normal(0, 0.05, len(phase))
    x[100:900], phase[2000:2100] = np.nan, np.nan
    fit = cz.fit_kernel_wave(x, phase, kernels=2)
    np.testing.assert_allclose(np.array(fit[:3])[:, np.argsort(fit.centre)], truth[:3], atol=0.01)
    assert (fit.offset, fit.noise) == pytest.approx((3.0, 0.05), abs=0.003)


RAMP = np.linspace(-3, 3, 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cz.beat_phase(RAMP, [1.0]), "at least two beats"),
        (lambda: cz.beat_phase(RAMP, [1.0, 1.0]), "must rise"),
        (lambda: cz.beat_phase(RAMP, [1.0, np.nan]), "finite"),
        (lambda: cz.beat_phase("soon", [1.0, 2.0]), "numbers only"),
        (lambda: cz.fit_kernel_wave(np.c_[RAMP, RAMP], RAMP), "one axis"),
        (lambda: cz.fit_kernel_wave(RAMP, RAMP[1:]), "phase has 99"),
        (lambda: cz.fit_kernel_wave(RAMP, RAMP, kernels=0), "from 1 to 40"),
        (lambda: cz.fit_kernel_wave(RAMP * np.nan, RAMP), "over 21 phases, not 0"),
        (lambda: cz.fit_kernel_wave(RAMP * 0, RAMP), "flat"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(cz.InputError, match=message):
        call()
