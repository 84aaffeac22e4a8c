from itertools import product

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import stats

from cardiozoo import inference as ci
from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.switching.graph import find_graph
from cardiozoo.models import atrial_rhythm, timed_waves
from cardiozoo.models.cued_segments import POINTS_PASSED, SEGMENTS, cued_segments
from cardiozoo.models.switching_waves import LEVELS, switching_waves


def simulate(model, length):
    draws = Predictive(model, num_samples=1)(jax.random.key(0), length=length)
    return {name: np.asarray(values[0]) for name, values in draws.items()}


def test_the_papers_model_has_eight_states_and_a_ring_of_seven_modes():
    with jax.enable_x64(True):
        declaration = read(switching_waves, np.zeros(5), np.zeros(5)).declaration
        source, _, target = find_graph(declaration).steps
    assert {v.name for v in declaration.states if not v.is_discrete} == {"phase", *LEVELS}
    assert sorted((target - source) % 7) == [0] * 7 + [1] * 7


def test_cued_beats_run_left_to_right_and_a_tenth_lack_a_p_wave():
    beats = simulate(cued_segments, 160 * 400)["segment"].reshape(400, 160)
    assert (np.diff(POINTS_PASSED[beats]) >= 0).all()
    assert abs(np.mean(beats[:, 0] == SEGMENTS.index("no_p")) - 0.1) < 4 * 0.3 / 20


@pytest.mark.slow
def test_timed_boundaries_are_normal_about_their_bounds():
    lags, bounds = np.arange(-80, 120) / 250, np.array([-0.22, -0.11, -0.05, 0.05, 0.15, 0.37])
    result = ci.SwitchingKalmanSmoother(timed_waves).run(
        0, np.full(200, np.nan), 2 * np.pi * lags, lags=lags, bounds=bounds, bound_sd=0.008
    )
    passed = 1 - result["smoothed"]["segment_prob"].values.cumsum(1)[:, :6]
    np.testing.assert_allclose(passed, stats.norm.cdf(lags[:, None], bounds, 0.008), atol=1e-5)


@pytest.mark.parametrize(("shared_sd", "tolerance"), [(0.0, 1e-9), (1.0, 2e-3)])
def test_the_atrial_rhythm_equals_enumeration(shared_sd, tolerance):
    cues, normal = np.array([[1.5, -2.0, 0.3], [1.0, 0.2, 1.0]])
    shared = shared_sd**2 * np.exp(-abs(np.subtract.outer(range(3), range(3))) / 20)
    errors = stats.multivariate_normal(cov=shared + (4 - shared_sd**2) * np.eye(3))
    exact = np.zeros((2, 3))
    for path in product([0, 1], repeat=11):
        (sinus, apart), has_p = np.reshape(path[:8], (2, 4)), np.array(path[8:])
        other = np.where(apart[1:], 0.3, 0.02)
        chance = np.where(sinus[1:], 0.99 * normal + 0.4 * (1 - normal), other)
        weight = np.where(np.diff([sinus, apart]), 0.1, 0.9).prod()
        weight *= (0.8 if sinus[0] else 0.2) * (0.3 if apart[0] else 0.7)
        weight *= np.where(has_p, chance, 1 - chance).prod() * errors.pdf(cues - 4 * has_p + 2)
        exact[has_p, range(3)] += weight
    method = ci.SwitchingKalmanSmoother(atrial_rhythm)
    found = method.run(0, cues, normal, change=0.1, shared_sd=shared_sd)["smoothed"]["has_p_prob"]
    np.testing.assert_allclose(found.T, exact / exact.sum(0), atol=tolerance)
