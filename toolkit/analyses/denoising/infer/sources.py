"""Parts an ECG's residual into levels of the heart's detail and of noise, frame by frame."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.beats.summarize.shapes import Complexes
from cardiozoo.analyses.common.networks import shipped_weights
from cardiozoo.analyses.common.variants import Model, arguments_for, model_name
from cardiozoo.analyses.denoising.propose import cues
from cardiozoo.analyses.denoising.propose.levels import BandPowers
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.adaptive import ECG_BANDS, fine_detail
from cardiozoo.models.detail_levels import DETAIL_LEVELS, detail_levels
from cardiozoo.models.parts import Bands

_SLICES = (0.45, 5.0, 28.0, 70.0)  # Hz: one for each of `ECG_BANDS`, and one for white noise
_PULSE_CHANGE, _PULSE_REACH = 0.01, 1.5  # its cues are those of one frame alone
_LEAST_LEFT = 0.01  # of a band's measured variance, as noise
_HISS_FRAMES = round(30 * cues.FRAME_FS) + 1


class Residual(NamedTuple):
    """Variances are shares of the beats'. Sources are the noise's four and then the detail's
    three."""

    features: np.ndarray  # (frame, feature)
    measured: np.ndarray  # (frame, 4): the noise's variances, if there were no detail
    hiss: np.ndarray  # (frame,): the part of the white noise's that lasts
    mixing: np.ndarray  # (4, source): each one's power in `_SLICES`


def spectra(fs: float) -> Any:
    """A function from frequencies to the power of each source there."""
    bands, fine = Bands(ECG_BANDS, fs), fine_detail(fs)

    def at(frequencies: np.ndarray) -> np.ndarray:
        smooth = bands.spectrum(frequencies)
        white = np.ones(len(frequencies))
        return np.column_stack([smooth, white, smooth[:, 1:], fine.spectrum(frequencies)])

    return at


def measure(
    rest: np.ndarray, shapes: np.ndarray, known: np.ndarray, fs: float, beats: Complexes
) -> Residual:
    """The summed `shapes` have unit variance, and the `rest` is on their scale."""
    powers, times = BandPowers.of(rest, fs, _SLICES, spectra(fs)), np.arange(len(rest)) / fs
    lag = times - beats.times[np.searchsorted((beats.times[:-1] + beats.times[1:]) / 2, times)]
    # Noise is best measured outside the QRS complexes.
    variances = powers.source_variances(known * np.where(np.abs(lag) < 0.07, 0.05, 1.0), fs)
    fine = BandPowers.of(rest, fs, cues.SLICES, spectra(fs))
    features = cues.describe(fine, shapes, rest, fs, beats)
    measured = cues.framed(variances, fs).T
    lasting = ndimage.percentile_filter(measured[:, 3], 25, _HISS_FRAMES, mode="mirror")
    return Residual(features, measured, np.minimum(lasting, measured[:, 3]), powers.mixing)


def infer_detail(residual: Residual, pause: np.ndarray, model: Model) -> np.ndarray:
    """(frame, band) posterior mean variances of an ECG's detail."""
    found = cues.respond(shipped_weights("denoising"), residual.features)
    return _mean_levels(found.swapaxes(0, 1).astype(float), pause, model)


def infer_pulse_detail(powers: BandPowers, white: np.ndarray, fs: float) -> np.ndarray:
    """(frame, band). A pulse has no coloured noise, so a band's cue is the χ² likelihood of its
    power, given a level and the variance of the `white` noise."""
    power, (*own, of_white) = cues.framed(powers.instant[:2], fs), powers.mixing[:2].T
    floor = of_white[:, None] * cues.framed(white, fs)
    expected = np.diag(own)[:, None, None] * DETAIL_LEVELS + floor[..., None]
    freedom = 2 * powers.widths[:2, None, None] / cues.FRAME_FS
    found = -freedom / 2 * (np.log(expected) + power[..., None] / expected)
    found = (found - found.max(-1, keepdims=True)).clip(-30)
    return _mean_levels(found, np.zeros(power.shape[1], bool), _steady_levels)


def _steady_levels(cues: np.ndarray, starts: np.ndarray, pause: np.ndarray, fs: float) -> None:
    detail_levels(cues, starts, pause, change=_PULSE_CHANGE, reach=_PULSE_REACH, fs=fs)


def _mean_levels(found: np.ndarray, pause: np.ndarray, model: Model) -> np.ndarray:
    """From cues over (band, frame, level). The bands are run end to end."""
    offered: dict[str, Any] = {
        "cues": lambda: found.reshape(-1, len(DETAIL_LEVELS)),
        "starts": lambda: np.tile(np.arange(found.shape[1]) == 0, len(found)),
        "pause": lambda: np.tile(pause, len(found)),
        "fs": lambda: cues.FRAME_FS,
    }
    result = SwitchingKalmanSmoother(model).run(0, **arguments_for(model, offered, detail_levels))
    if "level_prob" not in (smoothed := result["smoothed"].dataset):
        raise InputError(
            f"The model {model_name(model)} needs a discrete state 'level', an index to "
            "DETAIL_LEVELS."
        )
    chances = smoothed["level_prob"].values
    return (chances @ DETAIL_LEVELS[: chances.shape[1]]).reshape(len(found), -1).T


def noise_beside(detail: Any, measured: Any, hiss: Any, mixing: Any, xp: Any = np) -> Any:
    """What the `detail` leaves of each band's measured variance. It fades, and is never zero. An
    amplifier's `hiss` goes on under the loudest detail."""
    mixing = xp.swapaxes(mixing, -1, -2)
    taken = (detail @ mixing[..., 4:, :]) / (measured @ mixing[..., :4, :] + 1e-12)
    left = measured * (xp.exp(-taken * np.array([0, 1, 1, 1])) + _LEAST_LEFT)
    return xp.maximum(left, hiss[..., None] * np.array([0, 0, 0, 1]))
