"""Stretches of time as (span, 2) arrays of seconds, and how they are written."""

import numpy as np

_MOST_LISTED = 5


def runs(mask: np.ndarray, shortest: int = 1) -> np.ndarray:
    """The first and the last index of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= shortest] - [0, 1]


def merged(spans: np.ndarray, gap: float = 0.0) -> np.ndarray:
    """In order, and joined where at most `gap` lies between them."""
    starts, stops = spans[spans[:, 0].argsort()].T
    stops = np.maximum.accumulate(stops)
    is_first = starts > np.append(-np.inf, stops[:-1]) + gap
    return np.column_stack([starts[is_first], stops[np.roll(is_first, -1)]])


def share_within(spans: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """How much of each span lies in `cover`, from 0 to 1."""
    if not len(cover := merged(cover)):
        return np.zeros(len(spans))
    totals = np.append(0, np.diff(cover).cumsum()).repeat(2)[1:-1]
    covered = np.diff(np.interp(spans, cover.ravel(), totals))
    return (covered / np.maximum(np.diff(spans), 1e-9))[:, 0]


def outside(spans: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """The parts of `spans` that do not lie in `cover`."""
    edges = np.unique(np.append(spans, cover))
    parts = np.column_stack([edges[:-1], edges[1:]])
    return merged(parts[(share_within(parts, spans) > 0.5) & (share_within(parts, cover) < 0.5)])


def clock(seconds: float, digits: int = 0) -> str:
    """As 1:05, 1:05.3 or 2:01:05."""
    minutes, rest = divmod(round(seconds, digits), 60)
    hours, minutes = divmod(int(minutes), 60)
    head = f"{hours}:{minutes:02}" if hours else str(minutes)
    return f"{head}:{rest:0{3 + digits if digits else 2}.{digits}f}"


def listed(spans: np.ndarray, seconds: float, with_share: bool = True) -> str:
    """The longest few, in order of time, for a recording of so many `seconds`."""
    lengths = np.diff(spans := merged(spans))[:, 0]
    if len(spans) == 1 and lengths[0] > max(0.98 * seconds, seconds - 5):
        return "throughout"
    rows = np.sort(np.argsort(-lengths, kind="stable")[:_MOST_LISTED])
    parts = list(dict.fromkeys(_written(*spans[row]) for row in rows))
    if rest := len(spans) - len(rows):
        parts.append(f"{rest:,} more {'place' if rest == 1 else 'places'}")
    share = with_share * lengths.sum() / seconds
    return f"at {in_words(parts)}" + (f" ({share:.0%} of the time)" if share >= 0.01 else "")


def in_words(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _written(start: float, stop: float) -> str:
    digits = int(stop - start < 3)
    return "–".join(dict.fromkeys([clock(start, digits), clock(stop, digits)]))
