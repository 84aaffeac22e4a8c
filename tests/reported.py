"""The simulated recording that the tests of `analyze` and its report share."""

import numpy as np
from synthetic import PULSE, beat_times, noisy, waves
from typer.testing import CliRunner

from cardiozoo.analyses.review.analysis import reviewed
from cardiozoo.cli import app

BEATS = beat_times(70)
ECG, ABP = noisy(waves(BEATS, 70), 0.03), noisy(75 + waves(BEATS + 0.2, 70, shape=PULSE), 1.0)
WIDE, PAUSED = np.arange(5, 50, 5), np.arange(58, 62)


def run(*arguments):
    done = CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
    assert done.exit_code == 0, done.output
    return done.output


def findings(result):
    rows = result["findings"].to_dataset().to_dataframe()
    return {key: own[["start", "stop"]].values for key, own in rows.groupby(["kind", "channel"])}


def changed(result, group, rows, **values):
    """Reviewed again, with other values in some rows of a group."""
    result = result.copy(deep=True)
    for name, value in values.items():
        result[group][name].values[rows] = value
    return reviewed(result)
