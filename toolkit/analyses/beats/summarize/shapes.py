"""Groups beats by shape, and aligns each with its group's template."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.beats.infer.ecg import EcgBeats
from cardiozoo.analyses.beats.propose.alignment import QRS
from cardiozoo.analyses.beats.propose.leads import prepare
from cardiozoo.analyses.beats.propose.network import FS
from cardiozoo.analyses.beats.propose.noise import noise_power, whitened
from cardiozoo.analyses.beats.propose.rhythm import looks_usual
from cardiozoo.analyses.common.dsp import Segment, local_quantile, refine_peaks, windows
from cardiozoo.analyses.common.signals import Signal

MOST_SHAPES = 6
_FAINT = 6.0  # sds of noise
_FEWEST_MEMBERS = 3
_MOST_SEEDS = 200
_UNLIKE = 0.2  # of a shape's energy: beats that differ by less are alike
_EARLY = 0.25  # in the log interval
_WHOLE = np.arange(round(-0.1 * FS), round(0.36 * FS))  # a QRS complex and its T wave


class Shapes(NamedTuple):
    templates: np.ndarray  # (shapes, offsets), the commonest first
    kinds: np.ndarray  # each beat's template, or -1 if it is like none
    centres: np.ndarray  # each beat's aligned place, in samples


class Complexes(NamedTuple):
    times: np.ndarray  # s
    kinds: np.ndarray  # beats of one shape share a number; -1 is a beat like no other
    probability: np.ndarray
    odd: np.ndarray  # the chance that it has not the usual shape

    @property
    def period(self) -> float:
        """From pairs of intervals, as an early beat and its pause add up to two periods."""
        if (step := min(len(self.times) - 1, 2)) < 1:
            return 1.0
        return float(np.median(self.times[step:] - self.times[:-step])) / step


def complexes_in(part: Segment, ecg: Signal, beats: EcgBeats) -> Complexes:
    """One segment's beats, timed from its start, and at the same point in all of one shape."""
    ecg, times = ecg.part(part.start, part.stop), beats.times - part.start / ecg.fs
    is_inside, found = (times >= 0) & (times < ecg.seconds), beats.candidates.take(beats.rows)
    times, is_odd = times[is_inside], ~looks_usual(found.cues, found.clarity)[is_inside]
    if len(times) < 2 or (lead := prepare([ecg], beats.scale)) is None:
        return Complexes(none := np.zeros(0), np.zeros(0, int), none, none)
    places = (times * lead.fs).round().astype(int).clip(0, lead.values.shape[1] - 1)
    z = whitened(lead.values[0], FS, places)
    # Artefacts come in bursts, and one that lands on a beat must not make it a new shape.
    bursts = 0.55 * ndimage.maximum_filter1d(noise_power(z, FS, places, 0.24), round(0.5 * FS))
    noise = np.maximum(noise_power(z, FS, places, 1.2), local_quantile(bursts, FS, 6.0, 0.75))
    # Faint beats are aligned anew, by their T waves too.
    is_faint = np.median(found.clarity) < _FAINT
    offsets, is_odd = np.arange(QRS[0], 91 if is_faint else QRS[-1] + 1), is_odd | is_faint
    shapes = group_beats(z, places, offsets, noise[places], round(0.04 * FS))
    rows = beats.rows[is_inside]
    is_ectopic = (beats.verdict.normal[rows] < 0.5) | _is_early(times)
    shapes = _with_ectopics_apart(shapes, is_ectopic, lead.values[0], z, offsets)
    for kind, template in enumerate(shapes.templates):
        if ((members := shapes.kinds == kind) & is_odd).any():
            match = np.correlate(np.pad(z, (-offsets[0], offsets[-1])), template)
            aligned = refine_peaks(match, shapes.centres.clip(0, len(z) - 1)) / lead.fs
            aligned += np.median((times - aligned)[members])
            times = np.where(members & is_odd, aligned, times)
    return Complexes(times, shapes.kinds, beats.verdict.probability[rows], beats.verdict.odd[rows])


def group_beats(
    z: np.ndarray, centres: np.ndarray, offsets: np.ndarray, noise: np.ndarray, slack: int
) -> Shapes:
    """`z` is whitened and `noise` its variance at each beat; a beat may move by `slack` samples.

    A beat joins a template if noise can explain their difference, so noise alone makes no group.
    """
    wide = windows(z, centres, np.arange(offsets[0] - slack, offsets[-1] + slack + 1))
    shifted = np.lib.stride_tricks.sliding_window_view(wide, len(offsets), axis=1)
    energy = np.einsum("bso,bso->bs", shifted, shifted)
    allowance = 1.5 * len(offsets) * noise

    def compare(template: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each beat's best shift, and its misfit there over the misfit allowed."""
        match, size = shifted[rows] @ template, template @ template
        best = match.argmax(1)
        top = match[np.arange(len(rows)), best]
        gain = np.clip(top / size, 0.7, 1.4)
        misfit = energy[rows, best] - 2 * gain * top + gain**2 * size
        return best, misfit / (allowance[rows] + _UNLIKE * size)

    templates: list[np.ndarray] = []
    rest = np.arange(len(centres))
    while len(rest) >= (_FEWEST_MEMBERS if templates else 1) and len(templates) < MOST_SHAPES:
        template, members = _most_typical(shifted[rest, slack]), rest
        for _ in range(3):
            best, misfit = compare(template, rest)
            near = misfit <= max(1.0, np.quantile(misfit, 0.0 if templates else 0.25))
            if not near.any():
                break
            members, template = rest[near], shifted[rest[near], best[near]].mean(0)
        if not templates or len(members) >= _FEWEST_MEMBERS:
            templates.append(template)
        rest = np.setdiff1d(rest, members)

    everyone = np.arange(len(centres))
    shifts, misfits = map(np.array, zip(*(compare(t, everyone) for t in templates), strict=True))
    # The first template that fits wins, unless a later one fits clearly better.
    kinds = (misfits * (1 + 0.3 * (np.arange(len(templates)) > 0))[:, None]).argmin(0)
    fits = misfits[kinds, everyone] <= 1.5
    moved = centres + np.where(fits, shifts[kinds, everyone] - slack, 0)
    return Shapes(np.array(templates), np.where(fits, kinds, -1), moved)


def _is_early(times: np.ndarray) -> np.ndarray:
    """Followed by a plainly longer interval. That holds in bigeminy too, which has no period."""
    return np.pad(np.diff(np.log(np.diff(times).clip(1e-3))) > _EARLY, 1)


def _with_ectopics_apart(
    shapes: Shapes, is_ectopic: np.ndarray, x: np.ndarray, z: np.ndarray, offsets: np.ndarray
) -> Shapes:
    """Noise that hides one ectopic beat's shape does not hide the mean of several.

    So a group is split if its suspects' mean is unlike the rest's, T wave and all. `z` is `x`
    whitened, in which each beat is then given to the nearer mean.
    """
    plain, white = (windows(own, shapes.centres, _WHOLE) for own in (x, z))
    plain -= plain.mean(1, keepdims=True)
    kinds, count = shapes.kinds.copy(), len(shapes.templates)
    for kind in range(len(shapes.templates)):
        rows = np.flatnonzero((kinds == kind) | ((kinds < 0) & (kind == 0)))
        apart = is_ectopic[rows]
        if count == MOST_SHAPES or not _differ(plain[rows[apart]], plain[rows[~apart]]):
            continue
        sides = np.array([~apart, apart])
        sizes = sides.sum(1, keepdims=True)
        misfits = ((white[rows] - (sides @ white[rows] / sizes)[:, None]) ** 2).sum(-1)
        misfits *= np.where(sides, (sizes / (sizes - 1)) ** 2, 1)  # as if left out of its own mean
        apart = misfits[1] < misfits[0]
        if _differ(plain[rows[apart]], plain[rows[~apart]]):
            kinds[rows[apart & (is_ectopic[rows] | (kinds[rows] == kind))]] = count
            count += (kinds == count).any()
    if count == len(shapes.templates):
        return shapes
    beats = windows(z, shapes.centres, offsets)
    templates = [
        beats[kinds == k].mean(0) if (kinds == k).any() else 0 * beats[0] for k in range(count)
    ]
    return Shapes(np.array(templates), kinds, shapes.centres)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of beats have means that are far apart, and not by chance."""
    if min(len(first), len(second)) < _FEWEST_MEMBERS:
        return False
    chance = sum(own.var(0, ddof=1).sum() / len(own) for own in (first, second))
    gap = ((first.mean(0) - second.mean(0)) ** 2).sum() - chance
    return bool(gap > max(3 * chance, _UNLIKE * (second.mean(0) ** 2).sum()))


def _most_typical(beats: np.ndarray) -> np.ndarray:
    seeds = beats[:: -(-len(beats) // _MOST_SEEDS)]
    unit = seeds / (np.linalg.norm(seeds, axis=1, keepdims=True) + 1e-300)
    likeness = np.maximum(unit @ unit.T, 0) ** 4
    weights = likeness[likeness.sum(1).argmax()]
    return weights @ seeds / (weights.sum() + 1e-300)
