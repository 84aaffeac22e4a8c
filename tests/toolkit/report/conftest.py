import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reported import ABP, BEATS, ECG, PAUSED, WIDE, run
from synthetic import VENTRICULAR, noisy, waves

import cardiozoo as cz


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    pd.DataFrame({"II": ECG, "ABP": ABP}).to_csv(folder / "bed7.csv", index=False)
    printed = run("analyze", folder / "bed7.csv", "--fs", 250, "--out", folder)
    (folder / "printed.txt").write_text(printed, "utf-8")
    return folder


@pytest.fixture(scope="session")
def clean(folder):
    return cz.load(folder / "bed7.report.nc")


@pytest.fixture(scope="session")
def troubled():
    """Early wide beats, a pause, a dead lead, a gap, a burst of noise and a lead that fades."""
    usual = np.delete(BEATS, [*WIDE, *PAUSED])
    heart = waves(usual, 70) + waves(BEATS[WIDE] - 0.25, 70, shape=VENTRICULAR)
    t = np.arange(len(heart)) / 250
    leads = {
        "II": 0 * heart,
        "V1": noisy(heart, 0.03, 1),
        "V2": noisy(np.where((t > 10) & (t < 14), np.nan, heart), 0.03, 2),
        "V3": noisy(heart, np.where((t > 30) & (t < 40), 0.7, 0.03), 3),
        "V4": noisy(heart * (t < 60), 0.01, 4),
    }
    return cz.analyze(xr.Dataset({name: ("time", own) for name, own in leads.items()}), 250)
