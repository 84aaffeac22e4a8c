"""Plain hidden chains against textbook recursions in logarithms, written in NumPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy.special import logsumexp
from scipy.stats import norm
from toy_models import with_step

from cardiozoo import inference as ci
from cardiozoo.inference.switching import chain

COUNT = 12
AHEAD = np.arange(COUNT) - np.arange(COUNT)[:, None]
PATTERNS = {
    "dense": np.ones((COUNT, COUNT)),
    "triangle": AHEAD >= 0,
    "ring": AHEAD % COUNT <= 2,
    "left to right": (AHEAD >= 0) & (AHEAD <= 1),
}


def recursions(moves, log_fits):
    with np.errstate(divide="ignore"):
        logs = np.log(moves)
    forward, scores, backward = [logs[0] + log_fits[0]], [logs[0] + log_fits[0]], [0 * log_fits[0]]
    for early, late in zip(log_fits[1:], log_fits[:0:-1], strict=True):
        forward.append(logsumexp(forward[-1][:, None] + logs, 0) + early)
        scores.append((scores[-1][:, None] + logs).max(0) + early)
        backward.insert(0, logsumexp(logs + late + backward[0], 1))
    path = [scores[-1].argmax()]
    for score in scores[-2::-1]:
        path.insert(0, (score + logs[:, path[0]]).argmax())
    evidence = logsumexp(forward[-1])
    return evidence, np.exp(np.add(forward, backward) - evidence), path


def check(pattern, y, noise, monkeypatch):
    """Returns whether scaled probabilities served."""
    moves = np.random.default_rng(0).uniform(0.1, 1, pattern.shape) * pattern
    moves /= moves.sum(1, keepdims=True)

    def step(state, y_t):
        mode = sample("mode", dist.Categorical(jnp.asarray(moves)[state["mode"]]))
        sample("y", dist.Normal(1.0 * mode, noise), obs=y_t)
        return {"mode": mode}

    passes, run = [], chain.run_forward_backward
    monkeypatch.setattr(
        chain, "run_forward_backward", lambda *a: passes.append(run(*a)) or passes[0]
    )
    result = ci.SwitchingKalmanSmoother(with_step(step, mode=0)).run(0, y)
    log_fits = np.nan_to_num(norm.logpdf(y[:, None], np.arange(COUNT), noise))
    evidence, smoothed, path = recursions(moves, log_fits)
    assert result.log_evidence == pytest.approx(evidence, rel=1e-11)
    np.testing.assert_allclose(result["smoothed"]["mode_prob"], smoothed, atol=1e-9)
    np.testing.assert_array_equal(result["map"]["mode"], path)
    return np.isfinite(passes[0][0][1]).all()


@pytest.mark.parametrize("name", PATTERNS)
def test_each_layout_of_the_moves(name, monkeypatch):
    y = np.random.default_rng(1).normal(np.linspace(0, COUNT, 300), 3)
    y[[0, 150]] = np.nan
    assert check(PATTERNS[name], y, 3.0, monkeypatch)


def test_a_mode_that_underflows_and_later_wins_is_not_lost(monkeypatch):
    y = np.repeat([1.0, 0.0], [30, 90])  # leaving mode 0 is tempting at first, and final
    assert not check(PATTERNS["left to right"], y, 0.1, monkeypatch)
