"""Three variants of zoo models. Try: cardiozoo denoise RECORDING --model variants.py:breathing"""

from typing import Any

import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from cardiozoo import models


def breathing(ecg: Any, ecg_fit: models.ChannelFit, fs: float) -> None:
    """The default ECG, with an amplitude that swings with the breath."""
    channel = models.AdaptiveChannel("ecg", ecg_fit._replace(gain_sd=0.01), fs)
    breath = models.Oscillation(frequency=0.25, memory=10.0, fs=fs)

    def step(state: Any, now: Any) -> Any:
        datum, course = now
        lungs = breath.step("breath", state["breath"])
        course = course._replace(sizes=course.sizes * (1 + 0.1 * lungs[0]))
        new, clean, interference = channel.step(state, course)
        numpyro.deterministic("ecg", clean)
        models.observe("ecg_obs", dist.Normal(clean + interference, course.white), datum)
        return new | {"breath": lungs}, None

    scan(step, channel.start() | {"breath": breath.start("breath")}, (ecg, ecg_fit.course))


def heavy_tails(ecg: Any, ecg_fit: models.ChannelFit, fs: float) -> None:
    """The default ECG, where one sample in a hundred has thirty times the noise."""

    def measurement(mean: Any, sd: Any) -> Any:
        spike = numpyro.sample("spike", dist.Bernoulli(0.01))
        return dist.Normal(mean, sd * (1 + 29 * spike))

    models.adaptive_ecg(ecg, ecg_fit=ecg_fit, measurement=measurement, fs=fs)


def two_leads(leads: Any, waves: list[models.KernelWave], omega: float, fs: float) -> None:
    """Leads (time, 2) that show one phase, each through its own mean beat and baseline."""
    wander = models.Drift(memory=2.0, fs=fs)

    def step(state: Any, now: Any) -> Any:
        phase = numpyro.sample("phase", models.WrappedNormal(state["phase"] + omega / fs, 0.01))
        new = {"phase": phase}
        for k, wave in enumerate(waves):
            new[f"wander{k}"] = wander.step(f"wander{k}", state[f"wander{k}"])
            clean = numpyro.deterministic(f"lead{k}", wave.at(phase))
            mean = clean + 0.05 * new[f"wander{k}"]
            models.observe(f"lead{k}_obs", dist.Normal(mean, wave.noise), now[k])
        return new, None

    first = {f"wander{k}": wander.start(f"wander{k}") for k in range(len(waves))}
    scan(step, first | {"phase": numpyro.sample("start", models.WrappedNormal(0.0, 0.1))}, leads)
