"""How fast does the heart period wander, in each of several records and in their population?

    python tutorials/hierarchical.py RECORD RECORD...

It takes two minutes of lead II from each, prints the population's posterior and saves a figure.
"""

import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan

import cardiozoo as cz
from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci


def heart_periods(periods: Any) -> None:
    """`periods` has a row a beat and a column a record, in seconds, and NaN where one has ended."""
    records, scales = numpyro.plate("record", periods.shape[1]), {}
    for name in ("wander", "scatter"):  # as shares of the period: lasting, and from beat to beat
        typical = numpyro.sample(f"typical_{name}", dist.LogNormal(np.log(0.01), 1.5))
        spread = numpyro.sample(f"{name}_spread", dist.LogNormal(0.0, 0.5))
        with records:
            scales[name] = numpyro.sample(name, dist.LogNormal(jnp.log(typical), spread))

    def step(level: Any, period: Any) -> Any:
        with records:
            level = numpyro.sample("log_period", dist.Normal(level, scales["wander"]))
            numpyro.sample("period", dist.LogNormal(level, scales["scatter"]), obs=period)
        return level, None

    with records:
        start = numpyro.sample("start", dist.Normal(np.log(0.8), 0.5))
    scan(step, start, np.asarray(periods))


def periods_of(path: str) -> pd.Series:
    beats = cz.find_beats(cz.read(path, stop=120)["II"])["beats"]["time"].values
    return pd.Series(np.diff(beats), name=Path(path).name)


if __name__ == "__main__":
    table = pd.concat(map(periods_of, sys.argv[1:]), axis=1).rename_axis(columns="record")
    fit = ci.Auto(heart_periods, num_draws=500).run(0, table)
    for name in ("typical_wander", "wander_spread", "typical_scatter", "scatter_spread"):
        print(name, fit["posterior"][name].quantile([0.05, 0.5, 0.95]).values.round(4))
    cd.plot_overview(fit).savefig("hierarchical.png")
