"""Signs of bigeminy, in which a spectrum sees one cycle for each two beats."""

import numpy as np

from cardiozoo.analyses.rate.propose.counting import Counted

_SOONEST = 0.38  # s to a beat that ejects; a dicrotic wave comes before this
_LATEST = 0.43  # of the cycle; a later beat is hardly early, and the spectrum sees it
_PERIOD_CHANGE, _COUPLING_CHANGE = 0.08, 0.05  # a share, and seconds
_CYCLES = 6  # that must follow a pair, or precede it


def pair_chance(counted: Counted, times: np.ndarray, bpm: np.ndarray) -> np.ndarray:
    """That each cycle at that rate holds a second beat, coupled to the first. Such beats are all
    judged alike, so many of them say no more than one."""
    at, chance = counted.times, counted.chance
    if len(at) < 2:
        return 0 * times
    periods, lags = 60 / np.interp(at, times, bpm)[:, None], at - at[:, None]
    seconds = chance * ((lags > _SOONEST) & (lags < _LATEST * periods))
    pairs, couplings = np.minimum(chance, seconds.max(1)), at[seconds.argmax(1)] - at
    lasting, recurs = 0 * chance, np.zeros(len(at), bool)
    for side in (-1, 1):
        twins = chance * (abs(lags / periods - side) < _PERIOD_CHANGE)
        twin, has_twin = twins.argmax(1), twins.any(1)
        now, least, goes_on = np.arange(len(at)), pairs, np.ones(len(at), bool)
        for _ in range(_CYCLES):
            goes_on, now = goes_on & has_twin[now], twin[now]
            is_coupled = abs(couplings[now] - couplings) < _COUPLING_CHANGE
            least = np.minimum(least, pairs[now] * goes_on * is_coupled)
        lasting, recurs = np.maximum(lasting, least), recurs | goes_on
    # Artefacts make pairs by chance, but strays too.
    strays = np.log1p(-chance.clip(max=0.999)) * ~recurs
    lasting *= np.exp((abs(lags) < _CYCLES / 2 * periods) @ strays)
    return (lasting * (abs(at - times[:, None]) < periods.T)).max(1)
