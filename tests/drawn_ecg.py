"""A simulated ECG whose waves have exact onsets, peaks and offsets."""

import numpy as np


def drawn_ecg(bpm=70, seconds=20, fs=250, p=0.15, t=0.3, noise=0.01, jitter=0.02, **changes):
    """The signal, and (beat, point) true times. `changes` maps `p` or `t` with `_late` to seconds
    by beat, and `biphasic` to the size of a second lobe of the T wave."""
    rng, rr = np.random.default_rng(0), 60 / bpm
    beats = 0.5 + np.cumsum(
        np.append(0, rr * np.exp(rng.normal(0, jitter, round(2 * seconds / rr))))
    )
    beats, times = beats[beats < seconds - 0.6], np.arange(round(seconds * fs)) / fs
    atrial = np.array([-0.2, -0.15, -0.1]) * min(1, (rr / 0.8) ** 0.5)
    ventricular = np.array([0.17, 0.27, 0.37]) * rr**0.6
    truth = beats[:, None] + np.concatenate([atrial, [-0.04, 0, 0.05], ventricular])
    for wave, columns in (("p", slice(0, 3)), ("t", slice(6, 9))):
        truth[:, columns] += changes.get(f"{wave}_late", np.zeros_like)(beats)[:, None]

    def lobe(start, stop):
        share = (times - start) / (stop - start)
        return np.where((share > 0) & (share < 1), np.sin(np.pi * share), 0.0) ** 1.5

    x = rng.normal(0, noise, len(times))
    for at in truth:
        x += p * lobe(at[0], at[2]) + lobe(at[4] - 0.025, at[4] + 0.025)
        x -= 0.1 * lobe(at[3], at[4] - 0.018) + 0.25 * lobe(at[4] + 0.016, at[5])
        if second := changes.get("biphasic"):
            x += t * lobe(at[6], at[7]) + second * lobe(at[7], at[8])
        else:
            x += t * lobe(at[6], at[8])
    return x, truth
