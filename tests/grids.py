"""Small non-Gaussian models, with their likelihoods and posteriors on fine grids."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from scipy import stats

GRID = np.linspace(-9, 9, 301)
# For each kind of datum: its distribution given the state, in NumPyro and in SciPy.
SEEN = {
    "volatility": (
        lambda x: dist.Normal(0.0, jnp.exp(x / 2)),
        lambda x: stats.norm(0, np.exp(x / 2)),
    ),
    "counts": (lambda x: dist.Poisson(jnp.exp(x)), lambda x: stats.poisson(np.exp(x))),
    "binary": (lambda x: dist.Bernoulli(logits=x), lambda x: stats.bernoulli(1 / (1 + np.exp(-x)))),
    "outliers": (lambda x: dist.StudentT(3.0, x, 1.0), lambda x: stats.t(3.0, x, 1.0)),
    "gaussian": (lambda x: dist.Normal(x, 1.0), lambda x: stats.norm(x, 1.0)),
}
PERSISTENCE = 0.8


def autoregression(y, kind, sigma=None, centred=True):
    """`sigma` is a parameter unless it is given."""
    if sigma is None:
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))

    def step(x, y_t):
        if centred:
            x = numpyro.sample("x", dist.Normal(PERSISTENCE * x, sigma))
        else:
            noise = numpyro.sample("noise", dist.Normal())
            x = numpyro.deterministic("x", PERSISTENCE * x + sigma * noise)
        numpyro.sample("y", SEEN[kind][0](x), obs=y_t)
        return x, None

    scan(step, numpyro.sample("start", dist.Normal()), y)


def simulated(kind, length, sigma=0.7, seed=0):
    rng, x = np.random.default_rng(seed), [0.0]
    for _ in range(length):
        x.append(PERSISTENCE * x[-1] + sigma * rng.normal())
    return SEEN[kind][1](np.array(x[1:])).rvs(random_state=rng).astype(float)


def forward_backward(first, moves, likelihoods):
    """Log one-step densities, and the predicted and smoothed probabilities of each value."""
    predicted, filtered, terms = [], [first], []
    for likelihood in likelihoods:
        predicted.append(filtered[-1] @ moves)
        terms.append(predicted[-1] @ likelihood)
        filtered.append(predicted[-1] * likelihood / terms[-1])
    smoothed, later = [], np.ones(len(first))
    for own, likelihood, term in zip(filtered[::-1], likelihoods[::-1], terms[::-1], strict=False):
        smoothed.append(own * later)
        later = moves @ (likelihood * later) / term
    return np.log(terms), np.array(predicted), np.array(smoothed[::-1])


def on_the_grid(y, kind, sigma):
    width, seen = GRID[1] - GRID[0], SEEN[kind][1](GRID)
    density = seen.pmf if kind in ("counts", "binary") else seen.pdf
    likelihoods = np.where(np.isnan(y)[:, None], 1.0, density(np.nan_to_num(y)[:, None]))
    moves = stats.norm.pdf(GRID, PERSISTENCE * GRID[:, None], sigma) * width
    return forward_backward(stats.norm.pdf(GRID) * width, moves, likelihoods)


SIGMAS = np.exp(np.linspace(-2.6, 1.0, 49))


def by_quadrature(given_sigma, values):
    """Over the prior of `sigma`, for a function that gives what `forward_backward` does."""
    terms, _, smoothed = map(np.array, zip(*map(given_sigma, SIGMAS), strict=True))
    prior = stats.norm.pdf(np.log(SIGMAS), -0.7, 0.4) * np.log(SIGMAS[1] / SIGMAS[0])
    running = np.logaddexp.reduce(np.log(prior)[:, None] + terms.cumsum(1), axis=0)
    weights = prior * np.exp(terms.sum(1) - running[-1])
    states = np.tensordot(weights, smoothed, 1)
    return {
        "log_evidence": running[-1],
        "increments": np.diff(running, prepend=0),
        "sigma": moments(weights, SIGMAS),
        "x": moments(states, values),
    }


def moments(probabilities, values):
    mean = probabilities @ values
    return mean, np.sqrt(probabilities @ values**2 - mean**2)


MOVES, LEVELS = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.0, 1.5])


def regimes(y):
    """A hidden Markov model."""
    sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))

    def step(x, y_t):
        x = numpyro.sample("x", dist.Categorical(jnp.asarray(MOVES)[x]))
        numpyro.sample("y", dist.Normal(jnp.asarray(LEVELS)[x], sigma), obs=y_t)
        return x, None

    scan(step, 0, y)


def regimes_exactly(y, sigma):
    return forward_backward(np.array([1.0, 0.0]), MOVES, stats.norm.pdf(y[:, None], LEVELS, sigma))


CALM_GRID, SCALES = np.linspace(-9, 9, 241), np.array([1.0, 3.0])


def calm_and_wild(y):
    """A switching linear model, which no Gaussian filter serves exactly."""
    sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))

    def step(state, y_t):
        mode = numpyro.sample("mode", dist.Categorical(jnp.asarray(MOVES)[state[0]]))
        scale = sigma * jnp.asarray(SCALES)[mode]
        x = numpyro.sample("x", dist.Normal(PERSISTENCE * state[1], scale))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return (mode, x), None

    scan(step, (0, numpyro.sample("start", dist.Normal())), y)


def calm_and_wild_on_the_grid(y, sigma):
    """The values are `CALM_GRID` in one mode, and then in the other."""
    grid, width = CALM_GRID, CALM_GRID[1] - CALM_GRID[0]
    within = [stats.norm.pdf(grid, PERSISTENCE * grid[:, None], sigma * s) * width for s in SCALES]
    moves = np.block([[MOVES[i, j] * within[j] for j in (0, 1)] for i in (0, 1)])
    first = np.append(stats.norm.pdf(grid) * width, 0 * grid)
    return forward_backward(first, moves, stats.norm.pdf(y[:, None], np.tile(grid, 2)))


@cache
def case(name, length=30):
    """A model with the one parameter `sigma`, its data, and its posterior by quadrature."""
    if name == "regimes":
        y = LEVELS[np.arange(length) // 7 % 2] + 0.6 * np.random.default_rng(0).normal(size=length)
        return regimes, y, by_quadrature(partial(regimes_exactly, y), np.arange(2.0))
    if name == "switching":
        y = 1.3 * simulated("gaussian", length)
        exact = by_quadrature(partial(calm_and_wild_on_the_grid, y), np.tile(CALM_GRID, 2))
        return calm_and_wild, y, exact
    y = simulated(name, length)
    y[4] = np.nan
    return partial(autoregression, kind=name), y, by_quadrature(partial(on_the_grid, y, name), GRID)


def errors(draws, mean, sd):
    """The largest errors of the mean and of the variance, in Monte Carlo standard errors."""
    white = (np.asarray(draws, float) - mean) / sd
    return max(
        np.max(np.abs(own.mean((0, 1))) / own.std((0, 1)) * np.sqrt(effective_sample_size(own)))
        for own in (white, white**2 - 1)
    )
