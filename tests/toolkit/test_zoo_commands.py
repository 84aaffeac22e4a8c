"""The commands `simulate` and `models`."""

import numpy as np
import pandas as pd
import pytest
from marks import slow
from typer.testing import CliRunner

from cardiozoo import models as cm
from cardiozoo.cli import app
from cardiozoo.models.gaussian_kernels import TYPICAL_ECG


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_a_simulated_ecg_has_the_rate_and_height_of_its_model(tmp_path):
    run("simulate", "kernel_ecg", "--seconds", 4, "--fs", 200, "--out", tmp_path)
    table = pd.read_csv(tmp_path / "kernel_ecg.simulated.csv")
    np.testing.assert_allclose(table["time"], np.arange(800) / 200)
    turns = np.unwrap(table["phase"]) / (2 * np.pi)
    assert (turns[-1] - turns[0]) / 4 == pytest.approx(1.2, rel=0.02)
    peak = table.loc[table["ecg"].idxmax()]
    assert peak["ecg"] == pytest.approx(TYPICAL_ECG.amplitude.max(), abs=0.3)
    assert np.cos(peak["phase"]) > 0.99


@pytest.mark.parametrize("which", ["two", *slow("all")])
def test_models_lists_papers_and_the_methods_that_fit(which, monkeypatch):
    if which == "two":
        monkeypatch.setattr(cm, "ZOO", {n: cm.ZOO[n] for n in ("kernel_ecg", "bunch_bcg")})
    lines = run("models").splitlines()
    assert lines[::3] == [f"{name}: {entry.summary}" for name, entry in cm.ZOO.items()]
    assert lines[1::3] == [f"  paper: {entry.paper}" for entry in cm.ZOO.values()]
    methods = dict(zip(cm.ZOO, lines[2::3], strict=True))
    for name, is_gaussian in (("kernel_ecg", True), ("bunch_bcg", False)):
        assert ("KalmanSmoother" in methods[name]) == is_gaussian
        assert ("VariableRateParticleFilter" in methods[name]) != is_gaussian
