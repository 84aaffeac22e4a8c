"""`Auto`: a full posterior in one call."""

import textwrap
import warnings
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Layout, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.errors import ApproximationWarning, ConvergenceWarning
from cardiozoo.inference.many import generator
from cardiozoo.inference.method import as_key, require_model
from cardiozoo.inference.posterior.convergence import Convergence, convergence_of
from cardiozoo.inference.posterior.outcome import Outcome, Setting
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.progress import Display
from cardiozoo.inference.posterior.routes import best_route
from cardiozoo.inference.posterior.sampling import Sampler
from cardiozoo.inference.precision import float64

_MOST_WITH_NOISE, _MOST_KEPT = 2**27, 2**30  # numbers in a result


class Auto:
    """Parameters and states, by the method that suits the model's structure.

    Args:
        num_draws, num_chains: The draws of each chain, and the chains.
        states: Without it, only the parameters are kept.
        progress: Whether the stages and the report go to the error stream.
        model, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.Auto(open_walk, num_draws=250, progress=False).run(0, y)
        >>> low, high = fit["posterior"]["drift"].quantile([0.025, 0.975])
        >>> assert low < 0.3 < high < 0.6 and fit.attrs["exact"] and fit.attrs["reliable"]
    """

    def __init__(
        self,
        model: Model,
        *,
        num_draws: int = 1000,
        num_chains: int = 4,
        states: bool = True,
        progress: bool = True,
        labelled: bool = True,
    ) -> None:
        if any(not isinstance(n, int | np.integer) or n < 1 for n in (num_draws, num_chains)):
            raise ValueError(
                f"num_draws and num_chains are whole numbers from 1, not {num_draws!r} and "
                f"{num_chains!r}."
            )
        self.model, self.num_draws, self.num_chains = (
            require_model(model),
            int(num_draws),
            int(num_chains),
        )
        self.states, self.progress, self.labelled = states, progress, labelled

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the parameters and states of `model(*args, **kwargs)`.

        Args:
            rng_key, args, kwargs: A JAX key or an int seed, and the model's arguments.

        Returns:
            A DataTree with ArviZ's groups. In its `attrs`, `report` says what ran, why, and how far
            to trust it; `exact` and `reliable` say so in short.
        """
        display, shape = Display(self.progress), (self.num_chains, self.num_draws)
        with float64():
            sampler = Sampler(generator(as_key(rng_key)), shape, display)
            problem = Problem(self.model, args, kwargs)
            if not (self.states or problem.space.size):
                raise ValueError("The model has no parameter, so states=False leaves nothing.")
            with_noise = problem.ask(self._has_room_for_noise)
            found = best_route(setting := Setting(sampler, self.states, with_noise), problem)
            result = found.problem.result(
                self, rng_key, found.method, found.groups, found.points, {}
            )
        mixing = convergence_of(result["posterior"])
        doubts = [*found.doubts, *mixing.doubts]
        notes = ["To save memory, the steps' noise sites are left out."] * (not with_noise)
        report = _report(found, setting.abandoned, mixing, doubts, notes)
        result.attrs |= found.findings | {
            "method": f"Auto: {' + '.join(found.steps)}",
            "reason": " ".join([*setting.abandoned, found.reason]),
            "exact": int("approximation" not in found.findings),
            "reliable": int(not doubts),
            "r_hat": mixing.r_hat,
            "ess": mixing.ess,
            "report": report,
        }
        result.attrs |= {"doubts": " ".join(doubts)} if doubts else {}
        display.say(report)
        if why := found.findings.get("approximation"):
            warnings.warn(
                f"The posterior is approximate: {why}.", ApproximationWarning, stacklevel=2
            )
        if doubts:
            warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=2)
        return result

    def _has_room_for_noise(self, reading: Reading) -> bool:
        """It raises, before any work, if there is no room for the states either."""
        declaration, rows = reading.declaration, self.num_chains * self.num_draws * reading.length
        kept = Layout.of((*declaration.states, *declaration.reports)).size
        kept += 2 * Layout.of(declaration.observed_sites).size
        if self.states and rows * kept > _MOST_KEPT:
            raise ValueError(
                f"The states' draws would take {rows * kept / 2**27:.0f} GiB, and the limit is "
                f"{_MOST_KEPT // 2**27} GiB. Ask for fewer, or pass states=False and then call "
                "draw_states on some of the draws."
            )
        whole = rows * (kept + Layout.of(declaration.transition.sites).size)
        held = {v.site for v in (*declaration.states, *declaration.reports)}
        has_own = any(site.name not in held for site in declaration.noise_sites)
        is_needed = reading.outline.only_in_draws or not has_own or not self.states
        return bool(is_needed) or whole <= _MOST_WITH_NOISE


def _report(
    found: Outcome, abandoned: list[str], mixing: Convergence, doubts: list[str], notes: list[str]
) -> str:
    findings, count = found.findings, found.problem.space.size
    checks = [f"R-hat ≤ {mixing.r_hat:.3f}", f"effective size ≥ {mixing.ess:.0f} of {mixing.draws}"]
    if "pareto_k" in findings:
        checks.append(f"Pareto k {findings['pareto_k']:.2f}")
    trust = "Exact up to Monte Carlo error."
    if "approximation" in findings:
        trust = f"Approximate: {findings['approximation']}."
    lines = {
        "Ran": f"{' + '.join(found.steps)}, for {count} free parameter{'s' * (count != 1)}.",
        "Why": " ".join([*abandoned, found.reason]),
        "Checks": f"{', '.join(checks)}.",
        "Trust": " ".join(["Not yet.", *doubts] if doubts else [trust]),
    }
    if doubts and "approximation" in findings:
        lines["Trust"] += f" {trust}"
    lines |= {"Note": " ".join(notes)} if notes else {}
    return "\n".join(
        textwrap.fill(text, 96, initial_indent=f"{label:8}", subsequent_indent=" " * 8)
        for label, text in lines.items()
    )
