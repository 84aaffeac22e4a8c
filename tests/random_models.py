"""Random linear-Gaussian models, assembled from sites, handlers and layouts."""

from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

CHOICES = {
    "size": [0, 0, 1, 2, "steps"],  # members of a plate; 0 for none
    "steps": [1, 2, 3, 5],
    "start": ["number", "normal", "flat", "chain", "seen", "conditioned"],
    "noise": ["inside", "reparam", "before", "indexed", "walk", "sum", "jax scan"],
    "data": [
        "xs",
        "indexed",
        "counter",
        "condition",
        "condition_fn",
        "after",
        "after event",
        "slice",
        "obs_mask",
    ],
    "memory": [0.0, 0.0, 0.4],  # of the last datum
    "wrapper": ["none", "none", "padding", "holes", "scale", "seed", "trace"],
    "wrapped": ["model", "scan", "datum"],
}


def random_model(seed):
    """The model, its data, and what it was made of."""
    rng = np.random.default_rng(seed)
    c = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
    steps = c["steps"]
    size = steps if c["size"] == "steps" else c["size"]
    shape = (size,) if size else ()
    pull, drift, noise, gain = (rng.uniform(0.4, 1.1, shape) for _ in range(4))
    seen = rng.random((steps, *shape)) < 0.7
    lengths = rng.integers(1, steps + 1, shape)
    mask = np.less.outer(np.arange(steps), lengths) if c["wrapper"] == "padding" else seen

    def members():
        return numpyro.plate("member", size, dim=-1) if size else ExitStack()

    def times():
        return numpyro.plate("time", steps, dim=-1 - len(shape))

    def wrapper(place, t=slice(None)):
        if c["wrapped"] != place or c["wrapper"] == "none":
            return ExitStack()
        if c["wrapper"] in ("padding", "holes"):
            return ExitStack() if place == "model" else handlers.mask(mask=jnp.asarray(mask)[t])
        made = {"scale": {"scale": 0.6}, "seed": {"rng_seed": 1}, "trace": {}}[c["wrapper"]]
        return getattr(handlers, c["wrapper"])(**made)

    def start():
        if c["start"] == "number":
            return jnp.full(shape, 0.3)
        with (
            members(),
            handlers.condition(data={"x0": gain} if c["start"] == "conditioned" else {}),
        ):
            if c["start"] == "flat":
                return sample("x0", dist.ImproperUniform(dist.constraints.real, (), ()))
            x0 = sample(
                "x0",
                dist.Normal(sample("centre", dist.Normal()) if c["start"] == "chain" else 0.5, 2.0),
            )
            if c["start"] == "seen":
                sample("y0", dist.Normal(x0, noise), obs=gain)
            return x0

    def pushes():
        if c["noise"] == "walk":
            with members():
                return jnp.moveaxis(sample("push", dist.GaussianRandomWalk(drift, steps)), -1, 0)
        with members(), times():
            push = sample("push", dist.Normal(0.1, drift))
        if c["noise"] == "jax scan":
            return jax.lax.scan(lambda a, b: (0.5 * a + b,) * 2, jnp.zeros(shape), push)[1]
        return jnp.cumsum(push, 0) if c["noise"] == "sum" else push

    def model(y):
        y, is_inside = jnp.asarray(y), c["data"] not in ("after", "after event", "slice")

        def step(carry, now):
            (x, last, count), t = carry, now["t"]
            with members():
                if c["noise"] in ("inside", "reparam"):
                    config = {"x": LocScaleReparam(0)} if c["noise"] == "reparam" else {}
                    with handlers.reparam(config=config):
                        x = sample("x", dist.Normal(pull * x, drift))
                else:
                    x = numpyro.deterministic(
                        "x", pull * x + (push[t] if c["noise"] == "indexed" else now["push"])
                    )
                if is_inside:
                    value = {
                        "xs": now["y"],
                        "obs_mask": now["y"],
                        "indexed": y[t],
                        "counter": y[count],
                    }.get(c["data"])
                    partly = {"obs_mask": jnp.asarray(seen)[t]} if c["data"] == "obs_mask" else {}
                    with wrapper("datum", t):
                        last = sample(
                            "y",
                            dist.Normal(gain * x + c["memory"] * last, noise),
                            obs=value,
                            **partly,
                        )
            return (x, last, count + 1), x

        with wrapper("model"):
            first, xs = (start(), jnp.zeros(shape), 0), {"t": jnp.arange(steps), "y": y}
            if c["noise"] not in ("inside", "reparam"):
                xs["push"] = push = pushes()
            given = {"y": y} if c["data"] == "condition" else {}
            lookup = (
                (lambda site: y if site["name"] == "y" else None)
                if c["data"] == "condition_fn"
                else lambda _: None
            )
            with (
                wrapper("scan"),
                handlers.condition(data=given),
                handlers.condition(condition_fn=lookup),
            ):
                _, x = scan(step, first, xs)
            numpyro.deterministic("scaled", gain * x)
            if not is_inside:
                part = slice(steps // 2, None) if c["data"] == "slice" else slice(None)
                density = dist.Normal(gain * x[part], noise)
                with wrapper("datum", part) if c["data"] != "after event" else ExitStack():
                    sample(
                        "y",
                        density.to_event() if c["data"] == "after event" else density,
                        obs=y[part],
                    )

    fixed = dist.Normal(0.5, 2.0).log_prob(gain).sum() if c["start"] == "conditioned" else 0.0
    return model, rng.normal(size=(steps, *shape)), c | {"fixed log prior": float(fixed)}
