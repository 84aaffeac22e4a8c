"""Hidden Markov models: the evidence, each step's probabilities and the most probable path."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from timing import Row, require, timed

from cardiozoo import inference as ci


def compare(work: str, allowed: np.ndarray, steps: int) -> Row:
    from dynamax import hidden_markov_model as peer

    rng, levels = np.random.default_rng(0), np.linspace(-2, 2, len(allowed))
    odds, y = allowed * rng.gamma(4, size=allowed.shape), rng.normal(size=steps)
    moves, spacing = jnp.asarray(odds / odds.sum(1)[:, None]), levels[1] - levels[0]

    def model(y: Any) -> None:
        def step(mode: Any, y_t: Any) -> Any:
            mode = numpyro.sample("mode", dist.Categorical(moves[mode]))
            numpyro.sample("y", dist.Normal(spacing * mode - 2), obs=y_t)
            return mode, None

        scan(step, 0, y)

    @jax.jit
    def by_dynamax(y: Any) -> Any:
        given = moves[0], moves, jax.scipy.stats.norm.logpdf(y[:, None], levels)
        smoothed = peer.hmm_smoother(*given)
        return smoothed.filtered_probs, smoothed.smoothed_probs, peer.hmm_posterior_mode(*given)

    ours = timed("ours", lambda: ci.SwitchingKalmanSmoother(model).run(0, y), 9)
    theirs = timed("dynamax", lambda: by_dynamax(y), 9)
    # Its backward pass drops modes that were predicted at under 1e-8, so the filters are compared.
    gap = np.abs(ours.result["filtered"]["mode_prob"].values - theirs.result[0]).max()
    return Row(work, steps, ours, [theirs], require(gap < 1e-6, f"probabilities within {gap:.0e}"))


def measure() -> Iterator[Row]:
    yield compare("hidden chain, 4 values", np.ones((4, 4)), 100_000)
    yield compare("hidden chain, 32 values", np.ones((32, 32)), 20_000)
    yield compare("banded chain, 200 values", np.tri(200, k=4) - np.tri(200, k=-5), 3000)
