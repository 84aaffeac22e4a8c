import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.lanes import each_particle, take


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_polynomials_are_accurate_to_rounding():
    rng = np.random.default_rng(0)
    x = np.append(
        rng.normal(size=5000) * 10.0 ** rng.uniform(-8, 6, 5000), np.arange(9) * np.pi / 2
    )
    sine, cosine, log = jax.jit(
        lambda x: (fastmath.sin(x), fastmath.cos(x), fastmath.log(abs(x) + 1e-20))
    )(x)
    np.testing.assert_allclose([sine, cosine], [np.sin(x), np.cos(x)], rtol=0, atol=1e-15)
    np.testing.assert_allclose(log, np.log(abs(x) + 1e-20), rtol=1e-15)


def test_stream_is_splitmix64():
    stream = RandomWords(
        jnp.uint64(0x9E3779B97F4A7C15)
    )  # the reference generator's first state from 0
    words = [*stream.words((2,)).tolist(), *stream.words((1,)).tolist()]
    assert words == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_draws_have_their_distribution_and_are_independent():
    @jax.jit
    def draws(key):
        stream, count = RandomWords.of(key), 100_000
        laplace = jax.vmap(lambda key: dist.Laplace().sample(key, (2,)))(stream.keys((count,)))
        return *stream.normal((2, count)), stream.uniform((count,)), *laplace.T

    rows = np.array(draws(jax.random.key(1)))
    for row, name in zip(rows, ["norm", "norm", "uniform", "laplace", "laplace"], strict=True):
        assert stats.kstest(row, name).pvalue > 1e-3
    rows = np.vstack([rows, np.roll(rows[0], 1), rows[1] ** 2])
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4.5 / np.sqrt(rows.shape[1])


def test_each_particle_equals_vmap_with_gradients():
    def function(matrix, vector, index):
        mixed = jnp.concatenate([matrix.T @ vector, jnp.sin(vector), np.ones(2)])
        outer = jnp.where(mixed[:, None] > 0, jnp.cos(mixed), vector[index])
        return outer.sum(0), (matrix @ np.ones((4, 2))).reshape(-1), jnp.sort(mixed), jnp.ones(2)

    def value_and_gradient(mapped):
        total = lambda *args: sum((part**2).sum() for part in mapped(*args))  # noqa: E731
        return jax.jit(lambda *args: (mapped(*args), jax.grad(total, (0, 1))(*args)))

    rng = np.random.default_rng(0)
    args = rng.normal(size=(3, 4, 7)), rng.normal(size=(3, 7)), rng.integers(3, size=7)
    ours = value_and_gradient(each_particle(function, 7))(*args)
    theirs = value_and_gradient(jax.vmap(function, -1, -1))(*args)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, theirs)
    np.testing.assert_array_equal(take(jnp.asarray(args[0]), args[2]), args[0][..., args[2]])
