"""Makes one signal of several, such as a bed's load cells, with no loss to the beats' timing.

If the beat is T(f) over the channels and the noise has the cross-spectrum N(f), then TᴴN⁻¹y holds
all that y says of where the beats are. Scaled to white noise, it suits a model of one channel.
"""

from operator import attrgetter

import numpy as np
from scipy import signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.sensors import loud, whiten
from cardiozoo.analyses.mechanical.propose.starting import CLEAR, Start, starting_values
from cardiozoo.analyses.mechanical.propose.trains import FINE, TrainFitter

_TRIED = 2  # channels that may each propose beats
_RUN, _CLOCKWORK = 10, 0.005  # beats, and the share by which a machine's time for them varies
_SIZE, _REACH = 64, 8  # of the spectra; and in samples each way, of the filters
_LOCAL_SECONDS, _CALM = 0.4, 1.5  # the noise's power over so long is steady up to this
_LEAST_NOISE = 0.01  # of each channel's own, so that two copies of one channel count once


def start_from(channels: np.ndarray, fs: float, taps: int, are_alike: bool = True) -> Start | None:
    """`starting_values` for a (channel, sample) array. Channels that `are_alike` show the same
    waves, so one that is clear speaks for all."""
    channels = channels[np.isfinite(channels).sum(1) >= 3 * fs]
    channels = channels[np.array([np.nanstd(own) > 0 for own in channels], bool)]
    if len(channels) > 1:  # a copy would take the place of a channel that knows more
        channels = channels[~np.tril(abs(np.corrcoef(np.nan_to_num(channels))) > 0.999, -1).any(1)]
    if len(channels) < 2:
        return starting_values(channels[0], fs, taps) if len(channels) else None
    tried = []
    for k in np.argsort([-_periodicity(own, fs) for own in channels])[:_TRIED]:
        if found := starting_values(channels[k], fs, taps):
            tried.append((found, k))
            if are_alike and np.quantile(found.support, 0.25) > CLEAR and not _keeps_time(found):
                break
    if not tried:
        return None
    if are_alike and len(tried) > 1:
        # A paced heart keeps time as a machine does, but then no other channel has a freer rhythm.
        machines = [k for own, k in tried if _keeps_time(own) and _has_rival(own, tried)]
        if machines:
            return start_from(np.delete(channels, machines, 0), fs, taps)
    best, leader = max(tried, key=lambda pair: pair[0].saving)
    periods = [best.period] if are_alike else []
    joint = starting_values(_combined(channels, leader, best, fs), fs, taps, periods)
    # Savings are each against that signal's own spectrum, so they alone would rank alike ones ill.
    merit = _evidence if are_alike else attrgetter("saving")
    return max(filter(None, (best, joint)), key=merit)


def _evidence(start: Start) -> float:
    """For all its beats, in nats."""
    return float(start.support.sum())


def _keeps_time(start: Start) -> bool:
    """Whether runs of beats all take the same time, as those of a fan or a pump do."""
    if len(start.places) < 2 * _RUN:
        return False
    low, high = np.quantile(start.places[_RUN:] - start.places[:-_RUN], [0.25, 0.75])
    return bool(high - low < _CLOCKWORK * high)


def _has_rival(start: Start, tried: list[tuple[Start, int]]) -> bool:
    return any(
        not _keeps_time(own) and abs(np.log(own.period / start.period)) > 0.03 for own, _ in tried
    )


def _periodicity(x: np.ndarray, fs: float) -> float:
    quiet = np.where(loud(x, fs, 0.3), np.nan, x)
    y = np.nan_to_num(whiten(quiet, quiet))
    likeness = signal.correlate(y, y, method="fft")[len(y) - 1 :][: round(2 * fs)]
    seen = np.isfinite(quiet).mean()
    return float(seen * likeness[round(0.3 * fs) :].max() / (likeness[0] + 1e-300))


def _combined(channels: np.ndarray, leader: int, start: Start, fs: float) -> np.ndarray:
    """In the phase of the `leader`, which keeps the filters short."""
    starts, taps = (start.places * FINE).round().astype(int), len(start.template)
    whitened, beats, noises, unrest = [], [], [], []
    for x in channels:
        hidden = start.hidden | loud(x, fs, 0.3)
        y = whiten(x, TrainFitter(np.where(hidden, np.nan, x), fs, taps).fit(starts).residual)
        train = TrainFitter(np.where(hidden, np.nan, y), fs, taps).fit(starts)
        residual = train.residual[np.isfinite(train.residual)]
        size = residual.std() if len(residual) > _SIZE else np.inf
        whitened.append(y / size)
        beats.append(np.fft.rfft(train.template[::FINE] / size, _SIZE))
        unrest.append(np.nan_to_num(np.where(hidden, y, train.residual) / size) ** 2)
        noises.append(np.nan_to_num(train.residual / size))
    beat, noise = np.transpose(beats), np.array(noises)
    cross = signal.csd(noise[None], noise[:, None], nperseg=2 * _REACH, nfft=_SIZE, detrend=False)[
        1
    ]
    cross = np.moveaxis(cross / 2, -1, 0) + _LEAST_NOISE * np.eye(len(noise))
    weights = np.linalg.solve(cross, beat[..., None])[..., 0].conj()
    power = (weights * beat).real.sum(1)
    weights *= (np.exp(1j * np.angle(beat[:, leader])) / np.sqrt(power + 1e-12))[:, None]
    filters = np.roll(np.fft.irfft(weights.T, _SIZE), _REACH, 1)[:, : 2 * _REACH + 1]
    filters *= signal.windows.tukey(2 * _REACH + 3)[1:-1]
    # A channel counts for less while it is disturbed, and the others make up the beat's size.
    trust = 1 / np.maximum([dsp.moving_mean(own, _LOCAL_SECONDS * fs) for own in unrest], _CALM)
    trust *= np.isfinite(channels)
    shares = np.maximum((weights * beat * np.exp(-1j * np.angle(beat[:, [leader]]))).real, 0)
    shares = np.sqrt(power) @ shares + 1e-12
    parts = (
        np.convolve(np.nan_to_num(y), own, "same") for y, own in zip(whitened, filters, strict=True)
    )
    total = np.where(trust.any(0), shares @ trust, np.nan) / shares.sum()
    return sum(own * part for own, part in zip(trust, parts, strict=True)) / total
