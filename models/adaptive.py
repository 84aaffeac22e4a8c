"""ECG and pressure as beats of a few learned shapes, in noise that changes with time.

It goes past Sayadi & Shamsollahi (2013) in three ways: a beat keeps its duration whatever the rate,
it may depart from its shape or have none, and each kind of noise has states of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe
from cardiozoo.models.gaussian_kernels import RESTING_OMEGA, TYPICAL_ABP, TYPICAL_ECG, KernelWave
from cardiozoo.models.parts import Bands, Drift, Oscillation

OVERLAPPING = 3  # how many beats may reach one sample
# Corner frequencies in Hz. An ECG's slowest band is baseline wander; a pressure's is its own.
ECG_BANDS = (0.25, 2.5, 15.0)
ABP_BANDS = (0.25, 3.0)


class Shapes(NamedTuple):
    """Waveforms on an even grid of seconds from their beat; zero at both ends and beyond."""

    table: Any  # (shapes, points)
    start: float
    step: float

    def at(self, kinds: Any, lags: Any) -> Array:
        table = jnp.asarray(self.table)
        place = jnp.clip((lags - self.start) / self.step, 0, table.shape[1] - 1.001)
        left = place.astype(int)
        low, high = table[kinds, left], table[kinds, left + 1]
        return low + (place - left) * (high - low)


class Course(NamedTuple):
    """What is known of a channel at each sample. Levels are standard deviations in its units."""

    lags: Any  # (time, OVERLAPPING) seconds since each nearby beat
    kinds: Any  # (time, OVERLAPPING) their rows of the table
    sizes: Any  # (time, OVERLAPPING) their amplitudes: 1 as a rule, 0 for a beat with no shape
    detail: Any  # (time, bands) level of the signal's departure from its shapes
    noise: Any  # (time, bands) level of coloured noise
    white: Any  # (time,) level of white noise
    hum: Any  # (time,) level of mains hum
    fine: Any = None  # (time,) level of `fine_detail`, if there is any


class ChannelFit(NamedTuple):
    """What `adaptive_ecg` is told of one channel; `denoise` estimates it from the recording.

    Args:
        shapes: The waveforms, as a `table` of (shapes, points) on an even grid of seconds from
            their beat.
        course: For each sample, its nearby beats and its levels of detail and noise.
        offset: The channel's constant level.
        gain_sd: The slow change of amplitude, as a share.
        shift_sd: The error in a beat's time, in seconds.
        mains: The hum's frequency in Hz.
        rest: The level of an ECG's summed shapes that counts as zero.
        slowed: For a small heart, how many times all its times and frequencies are slowed.

    Example:
        >>> def raised(ecg, ecg_fit, fs):  # a variant that counts zero from 1 mV lower
        ...     cm.adaptive_ecg(ecg, ecg_fit=ecg_fit._replace(rest=ecg_fit.rest - 1), fs=fs)
        >>> ecg = cz.example_recording()["MLII"].sel(time=slice(0, 10))
        >>> ours, zoo = (cz.denoise(ecg, model=own)["smoothed"]["ecg"] for own in (raised, None))
        >>> assert np.allclose(ours - zoo, 1)
    """

    shapes: Shapes
    course: Course
    offset: float = 0.0
    gain_sd: float = 0.05
    shift_sd: float = 0.002
    mains: float = 50.0
    rest: float = 0.0
    slowed: float = 1.0


def fine_detail(fs: float) -> Oscillation:
    """Notches, pacing spikes and the edges of a QRS complex: about 20 to 50 Hz."""
    return Oscillation(min(35.0, 0.3 * fs), 0.012, fs)


@dataclass(frozen=True)
class AdaptiveChannel:
    """One channel of `adaptive_ecg`, for a variant to assemble its own step from.

    Args:
        name: The prefix of its sites.
        fit: Its `ChannelFit`.
        fs: The sampling rate in Hz.
        noisy: Whether it has coloured noise and hum, as an ECG has.

    Example:
        >>> def plain(ecg, ecg_fit, fs):
        ...     channel = cm.AdaptiveChannel("ecg", ecg_fit, fs)
        ...
        ...     def step(state, now):
        ...         new, clean, interference = channel.step(state, now[1])
        ...         mean = numpyro.deterministic("ecg", clean) + interference
        ...         cm.observe("ecg_obs", dist.Normal(mean, now[1].white), now[0])
        ...         return new, None
        ...
        ...     scan(step, channel.start(), (ecg, ecg_fit.course))
        >>> ecg = cz.example_recording()["MLII"].sel(time=slice(0, 10))
        >>> ours, zoo = (cz.denoise(ecg, model=own)["smoothed"]["ecg"] for own in (plain, None))
        >>> assert np.allclose(ours, zoo)
    """

    name: str
    fit: ChannelFit
    fs: float
    noisy: bool = True

    @property
    def parts(self) -> dict[str, Any]:
        fs = self.fs / self.fit.slowed
        parts = {
            "gain": Drift(1.0, fs),
            "shift": Drift(0.4, fs),
            "detail": Bands(ECG_BANDS[1:] if self.noisy else ABP_BANDS, fs),
        }
        if self.noisy:
            parts["noise"] = Bands(ECG_BANDS, fs)
            parts["hum"] = Oscillation(self.fit.mains, 20.0, self.fs)
        if self.fit.course.fine is not None:
            parts["fine"] = fine_detail(fs)
        return {f"{self.name}_{part}": process for part, process in parts.items()}

    def start(self) -> dict[str, Array]:
        """Sample the first states, before the scan.

        Returns:
            The states by name.
        """
        return {site: part.start(site) for site, part in self.parts.items()}

    def step(self, state: dict[str, Array], now: Course) -> tuple[dict[str, Array], Array, Array]:
        """Sample the next states, inside the scan.

        Args:
            state: The last states, by name.
            now: This sample's row of `fit.course`.

        Returns:
            The new states, the clean signal, and the interference that is added to it.
        """
        new, fit, parts = {}, self.fit, self.parts

        def process(part: str) -> Array:
            """Its next value, of unit variance."""
            site = f"{self.name}_{part}"
            new[site] = parts[site].step(site, state[site])
            return new[site] if isinstance(parts[site], Drift) else new[site][0]

        gain = 1 + fit.gain_sd * process("gain")
        shift = fit.shift_sd * process("shift")
        beats = (now.sizes * fit.shapes.at(now.kinds, now.lags - shift)).sum()
        heart = gain * beats + (now.detail * process("detail")).sum()
        if self.noisy:
            noise = (now.noise * process("noise")).sum() + now.hum * process("hum")
        if now.fine is not None:
            heart += now.fine * process("fine")
        if not self.noisy:
            return new, heart + fit.offset, jnp.zeros(())
        return new, heart - fit.rest, fit.offset + fit.rest + noise


def adaptive_ecg(
    ecg: Any = None,
    abp: Any = None,
    *,
    ecg_fit: ChannelFit | None = None,
    abp_fit: ChannelFit | None = None,
    measurement: Any = dist.Normal,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """Beats of learned shapes in changing noise: the default for `denoise`.

    ::

        clean = (1 + gain) Σ size · shape(lag − shift) + Σ level · detail
        sample = clean + Σ level · noise + hum + white noise

    `gain`, `shift`, `detail`, `noise` and `hum` are the states. The levels change with time, and
    are the posterior of `detail_levels`. It has a pressure channel if given `abp`, `abp_fit` or no
    data. The clean signals are the sites `ecg` and `abp`.

    Args:
        ecg, abp: The samples of the ECG and of the pressure.
        ecg_fit, abp_fit: Each one's `ChannelFit`; by default a resting heart's.
        measurement: `measurement(clean + interference, white noise level)` is the distribution of a
            sample.
        fs, length: As for every model.

    Example:
        >>> drawn = simulate(cm.adaptive_ecg, 500)
        >>> fit = ci.KalmanSmoother(cm.adaptive_ecg).run(0, drawn["ecg_obs"])
        >>> assert cd.snr_gain(drawn["ecg"], drawn["ecg_obs"], fit["smoothed"]["ecg"]) > 6
    """
    ecg_fit, abp_fit = steady_fits(ecg, abp, ecg_fit, abp_fit, fs, length)
    channels = [AdaptiveChannel("ecg", ecg_fit, fs)]
    if abp_fit is not None:
        channels.append(AdaptiveChannel("abp", abp_fit, fs, noisy=False))

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        new: dict[str, Array] = {}
        for channel in channels:
            data, course = now[channel.name]
            states, clean, interference = channel.step(state, course)
            numpyro.deterministic(channel.name, clean)
            observe(f"{channel.name}_obs", measurement(clean + interference, course.white), data)
            new |= states
        return new, None

    first = {site: value for channel in channels for site, value in channel.start().items()}
    data = {"ecg": ecg, "abp": abp}
    scan(step, first, {c.name: (data[c.name], c.fit.course) for c in channels}, length=length)


def steady_fits(
    ecg: Any, abp: Any, ecg_fit: Any, abp_fit: Any, fs: Any, length: Any
) -> tuple[ChannelFit, ChannelFit | None]:
    """A resting heart's, for each channel that is wanted and has no fit of its own."""
    length = len(ecg) if length is None else length
    ecg_fit = ecg_fit or _steady(TYPICAL_ECG, [0.01, 0.01], [0.1, 0.02, 0.01], length, fs)
    if abp is not None or ecg is None:
        abp_fit = abp_fit or _steady(TYPICAL_ABP, [2.0, 0.3], [], length, fs)
    return ecg_fit, abp_fit


def nearby_beats(
    times: np.ndarray, beats: np.ndarray, start: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each time, the latest beats whose shapes have begun, and the seconds since each."""
    index = (
        np.searchsorted(beats + start, times, side="right")[:, None] - 1 - np.arange(OVERLAPPING)
    )
    padded = np.append(beats, -1e6)  # before the first beat, one that is long over
    index = np.where(index < 0, -1, index)
    return index, times[:, None] - padded[index]


def _steady(
    wave: KernelWave, detail: list[float], noise: list[float], length: int, fs: float
) -> ChannelFit:
    """A resting heart that beats with `wave`."""
    period, grid = 2 * np.pi / RESTING_OMEGA, np.linspace(-0.35, 1.3, 661)
    centres = np.unwrap(wave.centre)  # the kernels are listed in the order that they occur
    distance = (RESTING_OMEGA * grid[:, None] - centres) / wave.width
    table = (wave.amplitude * np.exp(-0.5 * distance**2)).sum(1)
    table[[0, -1]] = 0
    beats = np.arange(-1.5 * period, length / fs + period, period)
    _, lags = nearby_beats(np.arange(length) / fs, beats + 0.03 * np.sin(1.5 * beats), grid[0])
    levels = [np.tile(level, (length, 1)) for level in (detail, noise)]
    white = np.full(length, wave.noise)
    course = Course(
        lags, np.zeros(lags.shape, int), np.ones(lags.shape), levels[0], levels[1], white, 0 * white
    )
    return ChannelFit(Shapes(table[None], grid[0], grid[1] - grid[0]), course, wave.offset)
