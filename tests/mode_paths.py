"""A switching linear model, and its exact posterior by listing every path of modes."""

from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


class System(NamedTuple):
    """Arrays over modes. `moves` may have time on a first axis."""

    first: np.ndarray
    moves: np.ndarray
    dynamics: np.ndarray
    push: np.ndarray
    drift: np.ndarray
    view: np.ndarray
    noise: np.ndarray


def switching_linear(y, system):
    first, moves, dynamics, push, drift, view, noise = map(jnp.asarray, system)

    def step(state, now):
        mode = numpyro.sample("mode", dist.Categorical(now.get("moves", moves)[state["mode"]]))
        mean = dynamics[mode] @ state["x"] + push[mode]
        x = numpyro.sample("x", dist.Normal(mean, drift[mode]).to_event(1))
        numpyro.deterministic("signal", view[mode] @ x)
        numpyro.sample("y", dist.Normal(view[mode] @ x, noise[mode]), obs=now["y"])
        return {"mode": mode, "x": x}, None

    start = {
        "mode": numpyro.sample("mode_start", dist.Categorical(first)),
        "x": numpyro.sample("x_start", dist.Normal(np.zeros(push.shape[1]), 1.0).to_event(1)),
    }
    scan(step, start, {"y": y} | ({"moves": system.moves} if moves.ndim == 3 else {}))


def random_system(seed, modes=2, states=2):
    rng = np.random.default_rng(seed)
    return System(
        first=rng.dirichlet(np.full(modes, 3.0)),
        moves=0.5 * np.eye(modes) + 0.5 * rng.dirichlet(np.full(modes, 3.0), modes),
        dynamics=0.7 * np.eye(states) + rng.normal(0, 0.2, (modes, states, states)),
        push=rng.normal(0, 0.7, (modes, states)),
        drift=rng.uniform(0.2, 0.8, (modes, states)),
        view=1 + rng.normal(0, 0.3, (modes, states)),
        noise=rng.uniform(0.3, 0.8, modes),
    )


def simulate(system, length, seed):
    rng = np.random.default_rng(seed)
    mode, x, y = 0, rng.normal(size=system.push.shape[1]), []
    for moves in np.broadcast_to(system.moves, (length, *system.moves.shape[-2:])):
        mode = rng.choice(len(moves), p=moves[mode])
        x = rng.normal(system.dynamics[mode] @ x + system.push[mode], system.drift[mode])
        y.append(rng.normal(system.view[mode] @ x, system.noise[mode]))
    return np.array(y)


class Exact(NamedTuple):
    log_evidence: float
    mode_prob: np.ndarray
    mean: np.ndarray  # (time, states + 1): the states, then the signal
    sd: np.ndarray
    best_path: np.ndarray


def enumerate_paths(y, system):
    """Everything given all of `y`. Each path's Gaussian is conditioned as one dense matrix."""
    length, (count, n), seen = len(y), system.push.shape, np.isfinite(y)
    moves = system.moves[:length] if system.moves.ndim == 3 else [system.moves] * length
    paths, scores, best, means, variances = [], [], [], [], []
    for path in product(range(count), repeat=length):
        starts = system.first * moves[0][:, path[0]]
        rest = np.prod([moves[t][path[t - 1], path[t]] for t in range(1, length)])
        if starts.sum() * rest == 0:
            continue
        mean, factor, rows, factors = np.zeros(n), np.eye(n, n * (length + 1)), [], []
        for t, mode in enumerate(path):
            mean = system.dynamics[mode] @ mean + system.push[mode]
            factor = system.dynamics[mode] @ factor
            factor[:, n * (t + 1) : n * (t + 2)] += np.diag(system.drift[mode])
            report = np.vstack([np.eye(n), system.view[mode]])
            rows.append(report @ mean)
            factors.append(report @ factor)
        rows, factors = np.array(rows), np.array(factors)
        signal, error = factors[seen, -1], (y - rows[:, -1])[seen]
        covariance = signal @ signal.T + np.diag(system.noise[list(path)][seen] ** 2)
        cross = factors @ signal.T
        gain = cross @ np.linalg.inv(covariance)
        density = multivariate_normal(cov=covariance).logpdf(error)
        paths.append(path)
        scores.append(np.log(starts.sum() * rest) + density)
        best.append(np.log(starts.max() * rest) + density)
        means.append(rows + gain @ error)
        variances.append((factors**2).sum(-1) - (gain * cross).sum(-1))
    weights, means = np.exp(scores - logsumexp(scores)), np.array(means)
    mean = np.tensordot(weights, means, 1)
    variance = np.tensordot(weights, variances + (means - mean) ** 2, 1)
    mode_prob = np.tensordot(weights, np.eye(count)[np.array(paths)], 1)
    return Exact(logsumexp(scores), mode_prob, mean, np.sqrt(variance), paths[np.argmax(best)])
