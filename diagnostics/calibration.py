"""Simulation-based calibration (Talts et al. 2018)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
import xarray as xr


def simulation_based_calibration(
    simulate: Callable[[int], Mapping[str, Any]],
    infer: Callable[[int, Mapping[str, Any]], xr.DataTree],
    *,
    replicates: int = 100,
    seed: int = 0,
) -> xr.Dataset:
    """Where the truth ranks among posterior draws. For a right method, ranks are uniform.

    Each variable is ranked at one random element a replicate, since elements of one series are
    correlated.

    Args:
        simulate: `simulate(seed)` gives one draw of the model's sites, by name.
        infer: `infer(seed, those sites)` gives a result with nearly independent draws.
        replicates, seed: How many simulations, and what seeds them all.

    Returns:
        For each variable in both, its `rank` in each replicate and a `p_value`. A small one shows a
        wrong method.

    Example:
        >>> def draw(seed):
        ...     rng = np.random.default_rng(seed)
        ...     level = rng.normal() + rng.normal(0, 0.3, 20).cumsum()
        ...     return {"level": level, "y": rng.normal(level)}
        >>> def p_value(drift):
        ...     method = ci.KalmanSmoother(walk, num_draws=50)
        ...     infer = lambda seed, sites: method.run(seed, sites["y"], drift)
        ...     return cd.simulation_based_calibration(draw, infer)["p_value"].sel(variable="level")
        >>> assert p_value(drift=0.01) < 0.01 < p_value(drift=0.3)
    """
    rng, ranks = np.random.default_rng(seed), {}  # type: ignore[var-annotated]
    for _ in range(replicates):
        simulation_seed, inference_seed = rng.integers(2**31, size=2).tolist()
        truth = simulate(simulation_seed)
        result = infer(inference_seed, truth)
        if "posterior" not in result.children:
            raise ValueError("infer must return posterior draws. Run the method with num_draws=...")
        for name, variable in result["posterior"].dataset.items():
            if name in truth:
                draws = variable.values.reshape(variable.shape[0] * variable.shape[1], -1)
                true = np.reshape(truth[str(name)], draws.shape[1])
                element = rng.integers(len(true))
                below, ties = (
                    f(draws[:, element], true[element]).sum() for f in (np.less, np.equal)
                )
                ranks.setdefault(name, []).append(
                    (below + rng.random() * (ties + 1)) / (len(draws) + 1)
                )
    if not ranks:
        raise ValueError("The simulation and the posterior share no variable's name.")
    table = np.array(list(ranks.values()))
    # The distance from the middle shows a wrong spread, to which the plain test is nearly blind.
    tests = [
        scipy.stats.kstest(x, "uniform", axis=1).pvalue for x in (table, np.abs(2 * table - 1))
    ]
    return xr.Dataset(
        {
            "rank": (("variable", "replicate"), table),
            "p_value": ("variable", np.minimum(2 * np.minimum(*tests), 1)),
        },
        {"variable": list(ranks)},
    )
