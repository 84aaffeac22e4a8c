"""What NumPy computes in JAX's place has JAX's bits."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cardiozoo.inference.declaration.graph import Graph


def moved_and_mixed(x, y, start):
    wide = jax.lax.broadcast_in_dim(y, (2, 5, 3), (1,))[:, 1::2]
    window = jax.lax.dynamic_slice_p.bind(x, start, slice_sizes=(2,))  # clamped, not wrapped
    return [
        *(x + y, x - y, x * y, x / y, -x, jax.lax.max(x, y), jax.lax.min(x, y)),
        *(wide, window, jnp.concatenate([x, y]), jnp.stack([x, y], 1)),
    ]


FIVE = st.lists(st.floats(allow_subnormal=False), min_size=5, max_size=5).map(np.array)


@settings(max_examples=200)
@given(FIVE, FIVE, st.integers(-3, 8).map(np.int64))
def test_twins_equal_jax(x, y, start):
    with jax.enable_x64(True):
        graph, outputs = Graph.of(moved_and_mixed, x, y, start)
        ours = graph.evaluate(outputs, dict(zip(graph.inputs, (x, y, start), strict=True)))
        for own, theirs in zip(
            ours, moved_and_mixed(*map(jnp.asarray, (x, y, start))), strict=True
        ):
            assert isinstance(own, np.ndarray)
            np.testing.assert_array_equal(own, np.asarray(theirs), strict=True)
