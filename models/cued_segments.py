"""A beat as a chain of segments, seen through cues: filter outputs that tell them apart."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

TYPICAL_DURATIONS = {  # s; a wave rises from its onset to its peak, whatever its sign
    "no_p": 0.43,
    "before_p": 0.27,
    "p_rise": 0.055,
    "p_fall": 0.05,
    "pq": 0.055,
    "qrs_rise": 0.045,
    "qrs_fall": 0.055,
    "st": 0.11,
    "t_rise": 0.12,
    "t_fall": 0.085,
    "after_t": 0.3,
    "no_t": 0.6,
}
SEGMENTS = tuple(TYPICAL_DURATIONS)
POINTS_PASSED = np.array([3, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 6])  # of a beat's nine, by segment
MEAN_DURATIONS = np.array(list(TYPICAL_DURATIONS.values()))


def segment_chain(
    fs: float, durations: Any = MEAN_DURATIONS, p_absent: Any = 0.1, t_absent: Any = 0.02
) -> tuple[Array, Array]:
    """The probabilities of a beat's first segment, and of each move within a beat."""
    only = dict(zip(SEGMENTS, np.eye(len(SEGMENTS)), strict=True))
    following = dict(zip(SEGMENTS, np.eye(len(SEGMENTS), k=1), strict=True)) | {
        "no_p": only["qrs_rise"],
        "qrs_fall": (1 - t_absent) * only["st"] + t_absent * only["no_t"],
        "after_t": only["after_t"],
        "no_t": only["no_t"],
    }
    leave = -jnp.expm1(-1 / (fs * durations[:, None]))
    moves = (1 - leave) * np.eye(len(SEGMENTS)) + leave * jnp.stack(list(following.values()))
    return jnp.asarray(p_absent * only["no_p"] + (1 - p_absent) * only["before_p"]), moves


def cued_segments(
    cues: Any = None,
    starts: Any = None,
    *,
    durations: Any = MEAN_DURATIONS,
    p_absent: Any = 0.1,
    t_absent: Any = 0.02,
    cue_sd: Any = 1.05,
    fs: float = 125.0,
    length: int | None = None,
) -> None:
    """Left to right through `SEGMENTS`, with a way round the P wave and round the T wave.

    Args:
        cues: A column for each segment.
        starts: True where a new beat begins; without it one begins every 1.28 s.
        durations: The mean seconds in each segment.
        p_absent, t_absent: The chances that a beat lacks the wave.
        cue_sd: A larger one trusts the cues less, and the durations more.
        fs, length: As for every model.

    Example:
        >>> segment = simulate(cm.cued_segments, 160)["segment"]
        >>> assert np.all(np.diff(segment) >= 0) and segment[-1] > segment[0]
    """
    first, moves = segment_chain(fs, durations, p_absent, t_absent)
    if starts is None:
        starts = np.arange(length or len(cues)) % round(1.28 * fs) == 0

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        probabilities = jnp.where(now["starts"], first, moves[state["segment"]])
        segment = numpyro.sample("segment", dist.Categorical(probabilities))
        expected = jax.nn.one_hot(segment, len(SEGMENTS))
        observe("cues_obs", dist.Normal(expected, cue_sd), now["cues"])
        return {"segment": segment}, None

    start = numpyro.sample("segment_start", dist.Categorical(first))
    scan(step, {"segment": start}, {"cues": cues, "starts": starts}, length=length)
