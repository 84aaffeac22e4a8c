from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cardiozoo.inference.particle.resampling import RESAMPLERS, effective_sample_size

SIZE, COUNT, TRIALS = 6, 9, 4000
LOG_WEIGHTS = st.lists(
    st.one_of(st.just(-np.inf), st.floats(-5, 0)), min_size=SIZE, max_size=SIZE
).filter(lambda values: max(values) > -np.inf)


@cache
def repeated(name):
    def run(log_weights):
        keys = jax.random.split(jax.random.key(0), TRIALS)
        return jax.vmap(lambda key: RESAMPLERS[name](key, log_weights, COUNT))(keys)

    return jax.jit(run)


@pytest.mark.parametrize("name", RESAMPLERS)
@given(log_weights=LOG_WEIGHTS, offset=st.sampled_from([-5000.0, 0.0, 5000.0]))
def test_copies_are_unbiased(name, log_weights, offset):
    with jax.enable_x64(True):
        ancestors = np.asarray(repeated(name)(np.array(log_weights) + offset))
    copies = (ancestors[..., None] == np.arange(SIZE)).sum(1)
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    expected = COUNT * weights
    assert (copies.sum(1) == COUNT).all()
    assert (
        abs(copies.mean(0) - expected) <= 4.5 * np.sqrt(expected * (1 - weights) / TRIALS)
    ).all()
    if name in ("systematic", "residual"):
        assert (copies >= np.floor(expected - 1e-9)).all()
    if name == "systematic":
        assert (copies <= np.ceil(expected + 1e-9)).all()


def test_effective_sample_size_counts_equal_weights():
    assert effective_sample_size(np.array([-900, -900, -np.inf, -900])) == pytest.approx(3)
