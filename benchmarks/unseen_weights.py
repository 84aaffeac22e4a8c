"""Weights that never saw the records they are scored on, put in place of the shipped ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

from cardiozoo.analyses.beats.propose import candidates, proposals
from cardiozoo.analyses.common.networks import Weights, read_weights
from cardiozoo.analyses.delineation.propose import cues

UNSEEN = Path(__file__).parent / "unseen"


@cache
def _kept(folder: str, name: str = "cues") -> Weights:
    return read_weights(UNSEEN / folder / f"{name}.npz")


@contextmanager
def unseen_beat_finder() -> Iterator[None]:
    """The one that learned from no patient of the QT Database or LUDB."""
    with (
        mock.patch.object(candidates, "shipped_weights", _kept),
        mock.patch.object(proposals, "shipped_weights", _kept),
    ):
        yield


@contextmanager
def unseen_filters(fold: int) -> Iterator[None]:
    """The wave filters that were trained without `fold`."""
    weights = _kept("first", str(fold)), _kept("second", str(fold))
    with mock.patch.object(cues, "learned_weights", return_value=weights):
        yield
