"""Effective samples a second from NUTS, with the states sampled or integrated out."""

import time
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from cardiozoo import inference as ci


def model(y: Any) -> None:
    drift = numpyro.sample("drift", dist.LogNormal(-2.0, 1.0))
    noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))

    def step(level: Any, y_t: Any) -> Any:
        level = numpyro.sample("level", dist.Normal(level, drift))
        numpyro.sample("y", dist.Normal(level, noise), obs=y_t)
        return level, None

    scan(step, numpyro.sample("start", dist.Normal(0.0, 10.0)), y)


def main() -> None:
    numpyro.enable_x64()
    rng = np.random.default_rng(0)
    y = 0.1 * rng.normal(size=500).cumsum() + rng.normal(size=500)
    print("| NUTS on | drift | noise | least effective size | s | a second |\n" + "|---" * 6 + "|")
    for name, target in {"the full model": model, "`marginalize`": ci.marginalize(model)}.items():
        mcmc = MCMC(NUTS(target), num_warmup=500, num_samples=8000, progress_bar=False)
        start = time.perf_counter()  # compilation and warm-up count
        mcmc.run(jax.random.key(0), y)
        draws = [np.asarray(mcmc.get_samples()[site]) for site in ("drift", "noise")]
        seconds, size = (
            time.perf_counter() - start,
            min(effective_sample_size(d[None]) for d in draws),
        )
        estimates = " | ".join(f"{d.mean():.3f} ± {d.std():.3f}" for d in draws)
        print(f"| {name} | {estimates} | {size:.0f} | {seconds:.1f} | {size / seconds:.0f} |")


if __name__ == "__main__":
    main()
