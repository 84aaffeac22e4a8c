"""The commands `models` and `simulate`."""

import inspect
from functools import partial
from typing import Annotated, Any

import typer

from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working
from cardiozoo.errors import InputError


def models() -> None:
    """List the zoo's models, with their papers and the methods that fit."""
    import jax
    import numpy as np
    from numpyro.infer import Predictive

    from cardiozoo.inference import describe
    from cardiozoo.models import ZOO

    for name, entry in ZOO.items():
        draw = partial(Predictive(entry.model, num_samples=1), length=2)
        sites = jax.eval_shape(draw, jax.random.key(0))
        data = {argument: np.zeros(sites[site].shape[1:]) for argument, site in entry.data.items()}
        methods = ", ".join(describe(entry.model, **data).methods)
        typer.echo(f"{name}: {entry.summary}\n  paper: {entry.paper}\n  methods: {methods}")


def simulate(
    model: Annotated[str, typer.Argument(help="A zoo model's name, or file.py:function.")] = (
        "joint_ecg_abp"
    ),
    seconds: Annotated[float, typer.Option(help="How long to simulate.")] = 10.0,
    fs: Annotated[float | None, typer.Option(help="In Hz; by default the model's own.")] = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 0,
) -> None:
    """Simulate a recording from a model's declaration."""
    from cardiozoo.analyses.common.plots import plot_channels
    from cardiozoo.analyses.common.variants import model_name, resolve_model
    from cardiozoo.io.writing import write_csv, write_netcdf
    from cardiozoo.models import ZOO
    from cardiozoo.results import analysis_result, series

    function = resolve_model(load_model(model), ZOO["joint_ecg_abp"].model)
    name, parameters = model_name(function), inspect.signature(function).parameters
    outputs = Outputs(name, "simulated", "nc csv png", out, overwrite)
    if fs is None and "fs" in parameters:
        fs = parameters["fs"].default
    if not isinstance(fs, int | float) or not 1 <= seconds * fs <= 1e8:
        raise InputError("Give --fs and --seconds that make from 1 to 100 million samples.")
    with working("Simulating"):
        times, sites = _draw(function, round(seconds * fs), fs, "fs" in parameters, seed)
    channels = series(times, {site: (values, "") for site, values in sites.items()})
    result = analysis_result("simulate", {"simulated": channels}, fs, model=name, seed=seed)
    shown = [site for site in (ZOO[name].data.values() if name in ZOO else ()) if site in sites]
    typer.echo(f"Simulated {seconds:g} s at {fs:g} Hz from {name}.")
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(channels, path),
        lambda path: plot_channels(
            channels[shown or list(sites)], f"Simulated from {name}"
        ).savefig(path),
    )


def _draw(model: Any, length: int, fs: float, takes_fs: bool, seed: int) -> tuple[Any, Any]:
    """The sample times, and one draw of every site that is a scalar series."""
    import jax
    import numpy as np
    from numpyro.infer import Predictive

    from cardiozoo.inference.precision import float64, with_fresh_views

    with float64():
        rate = {"fs": fs} if takes_fs else {}
        simulate = Predictive(with_fresh_views(model), num_samples=1)
        sites = simulate(jax.random.key(seed), length=length, **rate)
    scalar = {name: np.asarray(v)[0] for name, v in sites.items() if v.shape == (1, length)}
    return np.arange(length) / fs, scalar
