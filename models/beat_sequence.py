"""Which of some candidates are heartbeats, of which kind, and in which rhythm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

KINDS = ("artefact", "normal", "early", "late", "odd", "early_odd")
LOOKS = ("artefact", "usual", "odd")  # a column of the cues for each
ON_TIME, EARLY, LATE = range(3)
_LOOK = np.array([0, 1, 1, 1, 2, 2])
_TIMING = np.array([ON_TIME, ON_TIME, EARLY, LATE, ON_TIME, EARLY])
REACH = 8  # candidates; a beat further back counts as just beyond them
_POSITIVE = ("spread", "irregular_spread", "prematurity", "compensation", "pause")


class Rhythm(NamedTuple):
    """The chances, for each beat, and the spreads of `beat_sequence`.

    Args:
        spread, irregular_spread: Of an interval's logarithm, in a regular and an irregular rhythm.
        change: The chance of a change between those two.
        early: Of a premature beat of the usual shape.
        late: Of a beat after a pause, or after a beat that is no candidate.
        odd, early_odd: Of a beat of another shape, on time and premature.
        run: That one premature beat follows another.
        repeat: That one comes two beats after another, as in bigeminy.
        prematurity, compensation: A premature beat's interval and the one after it, in periods.
        interpolated: That the one after it is short instead.
        stray: That an early or a late beat's interval has any length.
        pause: The least density of a pause, so that a long one is not filled with noise.

    Example:
        >>> chances = cm.Rhythm(early=0.4).chances(is_irregular=0, calm=2)
        >>> assert np.allclose(chances, [0.555, 0.4, 0.005, 0.01, 0.03])
    """

    spread: Any = 0.05
    irregular_spread: Any = 0.17
    change: Any = 1e-6
    early: Any = 0.02
    late: Any = 0.005
    odd: Any = 0.01
    early_odd: Any = 0.03
    run: Any = 0.15
    repeat: Any = 0.3
    prematurity: Any = 0.68
    compensation: Any = 1.2
    interpolated: Any = 0.08
    stray: Any = 0.1
    pause: Any = 0.2

    def check(self) -> None:
        """Raise `ValueError` for a value out of range. Those being learned are left to priors."""
        for name, value in self._asdict().items():
            if isinstance(value, jax.core.Tracer):
                continue
            if name in _POSITIVE and not np.all(np.asarray(value) > 0):
                raise ValueError(f"Rhythm.{name} is a positive number, not {value}.")
            if name not in _POSITIVE and not np.all((value >= 0) & (value <= 1)):
                raise ValueError(f"Rhythm.{name} is a chance, from 0 to 1, not {value}.")

    def chances(self, is_irregular: Array, calm: Array) -> Array:
        """The chance of each kind of beat.

        Args:
            is_irregular: Whether the rhythm is; then no beat of the usual shape is early.
            calm: The beats since an early one, up to two.

        Returns:
            The chances of a normal, an early, a late, an odd and an early odd beat.
        """
        early = jnp.stack([self.early * (1 - is_irregular), self.early_odd])
        early *= jnp.maximum(jnp.stack([self.run, self.repeat, 0.0])[calm] / early.sum(), 1)
        others = jnp.stack([early[0], self.late, self.odd, early[1]])
        return jnp.append(jnp.maximum(1 - others.sum(), 0.01), others)

    def log_density(
        self, ratio: Array, timing: Array, is_irregular: Array, was_early: Array
    ) -> Array:
        """Score an interval.

        Args:
            ratio: The interval in periods.
            timing: Whether its beat is on time (0), early (1) or late (2).
            is_irregular, was_early: Whether the rhythm is irregular, and the last beat was early.

        Returns:
            The log density of `ratio`.
        """
        spread = jnp.where(
            was_early, 0.2, jnp.where(is_irregular, self.irregular_spread, self.spread)
        )
        centre = jnp.where(was_early, jnp.log(self.compensation), 0.0)
        centre = jnp.select(
            [timing == EARLY, timing == LATE], [jnp.log(self.prematurity), 0.65], centre
        )
        spread = jnp.select([timing == EARLY, timing == LATE], [0.17, 0.25], spread)
        expected = dist.StudentT(10.0, centre, spread).log_prob(own := jnp.log(ratio))
        # An early beat may leave the rhythm undisturbed, and then a short interval follows it too.
        stray = jnp.where(was_early, self.interpolated, self.stray * (timing != ON_TIME))
        other = dist.Normal(-0.6 * was_early, jnp.where(was_early, 0.3, 0.7)).log_prob(own)
        mixed = jnp.logaddexp(expected + jnp.log1p(-stray), other + jnp.log(stray + 1e-300)) - own
        is_pause = (timing == LATE) & (ratio > 2)
        return jnp.where(is_pause, jnp.maximum(mixed, jnp.log(self.pause)), mixed)


def beat_sequence(
    cues: Any = None,
    times: Any = None,
    *,
    period: Any = 0.8,
    rhythm: Rhythm = Rhythm(),  # noqa: B008
    stretch: Any = 0,
    refractory: Any = 0.2,
    cue_sd: Any = 1.0,
    artefacts: Any = 1.0,
    fs: float = 2.5,
    length: int | None = None,
) -> None:
    """Which candidates are heartbeats, of which `kind`, and in which rhythm.

    A step is one candidate. Beats are a renewal process, and artefacts a Poisson process.

    Args:
        cues: A column of log likelihoods for an artefact, the usual shape and another. They assume
            one artefact a period.
        times: The candidates' times in seconds; by default `fs` a second.
        period: The usual interval about each candidate, in seconds.
        rhythm: The chances and spreads, as a `Rhythm`.
        stretch: A number for each candidate. Where it changes, a gap hides the interval.
        refractory: The shortest interval, in seconds.
        cue_sd: The cues' noise; above 1, they count for less.
        artefacts: A factor on the rate of artefacts.
        fs, length: As for every model.

    Example:
        >>> times = np.array([0.0, 0.8, 1.6, 1.9, 2.4, 3.2])  # the fourth is out of step
        >>> cues = np.tile([0.0, 1.0, -3.0], (6, 1))
        >>> ci.SwitchingKalmanSmoother(cm.beat_sequence).run(0, cues, times)["map"]["kind"].values
        array([1, 1, 1, 0, 1, 1]...)
    """
    rhythm.check()
    times = np.arange(length or len(cues)) / fs if times is None else times
    period, stretch, artefacts = (
        own + np.zeros(len(times)) for own in (period, stretch, artefacts)
    )
    earlier = np.arange(len(times))[:, None] - 1 - np.arange(REACH + 1)
    is_known = (earlier >= 0) & (stretch[earlier.clip(0)] == stretch[:, None])
    lags = (times[:, None] - times[earlier.clip(0)]) * is_known

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        was_irregular, calm = state["irregular"], state["calm"]  # beats since an early one
        chances = rhythm.chances(was_irregular, calm)
        kind = numpyro.sample(
            "kind", dist.Categorical(jnp.append(1.0, chances / chances.sum()) / 2)
        )
        is_beat, timing = kind > 0, jnp.asarray(_TIMING)[kind]
        change = is_beat * rhythm.change
        irregular = numpyro.sample(
            "irregular", dist.Bernoulli(jnp.where(was_irregular, 1 - change, change))
        )
        expected = jax.nn.one_hot(jnp.asarray(_LOOK)[kind], len(LOOKS))
        observe("cues_obs", dist.Normal(expected, cue_sd), now["cues"])

        lag = now["lags"][state["since"]]
        density = rhythm.log_density(
            jnp.maximum(lag, 1e-3) / now["period"], timing, irregular, calm == 0
        )
        density = jnp.where(lag == 0, 0.0, jnp.where(lag < refractory, -jnp.inf, density))
        numpyro.factor("timing", jnp.where(is_beat, density - jnp.log(now["artefacts"]), 0.0))
        return {
            "kind": kind,
            "irregular": irregular,
            "calm": jnp.where(timing == EARLY, 0, jnp.minimum(calm + is_beat, 2)),
            "since": jnp.where(is_beat, 0, jnp.minimum(state["since"] + 1, REACH)),
        }, None

    irregular = numpyro.sample("irregular_start", dist.Bernoulli(0.15))
    first = {"kind": 0, "irregular": irregular, "calm": 2, "since": REACH}
    scan(
        step,
        first,
        {"cues": cues, "lags": lags, "period": period, "artefacts": artefacts},
        length=length,
    )
