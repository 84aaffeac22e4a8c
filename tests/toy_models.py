"""Small declarations that several test files share."""

import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan


def local_level(y=None, length=None, drift=0.1, noise=1.0, spread=10.0):
    def step(state, y_t):
        level = numpyro.sample("level", dist.Normal(state["level"], drift))
        numpyro.sample("y", dist.Normal(level, noise), obs=y_t)
        return {"level": level}, None

    start = numpyro.sample("start", dist.Normal(0.0, spread))
    scan(step, {"level": start}, y, length=length)


def with_step(step, **first):
    """A model from a step alone; each state starts standard normal unless `first` gives a value."""

    def model(y):
        carry = {
            name: numpyro.sample(f"{name}_start", dist.Normal()) if value is None else value
            for name, value in first.items()
        }
        scan(lambda state, y_t: (step(state, y_t), None), carry, y)

    return model


def free_level(y):
    local_level(y, drift=numpyro.sample("drift", dist.LogNormal(-1.0, 0.5)))
