import numpy as np
import pandas as pd
import pytest
import wfdb
from reported import BEATS, run
from synthetic import PULSE, waves

import cardiozoo as cz
from cardiozoo.analyses.delineation.summarize import marks
from cardiozoo.io.writing import write_netcdf
from cardiozoo.report.figures import as_columns


def test_the_files_agree_with_the_simulation(folder):
    result, table = cz.load(folder / "bed7.report.nc"), pd.read_csv(folder / "bed7.report.csv")
    np.testing.assert_allclose(table["time"], BEATS, atol=0.005)
    np.testing.assert_allclose(table["ptt"], 0.225, atol=0.01)
    assert table["qt"].median() == pytest.approx(0.39, abs=0.04)
    assert result["rate"]["bpm"].median() == pytest.approx(70, abs=2)
    read = wfdb.rdann(str(folder / "bed7.report"), "ann")
    np.testing.assert_allclose(read.sample[np.equal(read.symbol, "N")] / 250, BEATS, atol=0.012)


def test_annotations_are_the_same_in_pieces(clean, tmp_path, monkeypatch):
    marks.write_marks(clean["beats"].to_dataset(), 250, tmp_path / "whole.ann", 3600)
    monkeypatch.setattr(marks, "_PIECE", 7)
    marks.write_marks(clean["beats"].to_dataset(), 250, tmp_path / "pieces.ann", 3600)
    assert (tmp_path / "whole.ann").read_bytes() == (tmp_path / "pieces.ann").read_bytes()


@pytest.mark.slow
def test_a_long_file_gives_the_same_figures_in_single_precision(folder, clean, monkeypatch):
    for module in ("common.signals", "denoising.analysis"):
        monkeypatch.setattr(f"cardiozoo.analyses.{module}.CROWDING_SAMPLES", 1000)
    result = cz.analyze(folder / "bed7.csv", 250)
    assert result["observed_data"]["abp"].dtype == result["smoothed"]["ecg"].dtype == np.float32
    assert as_columns(result) == pytest.approx(as_columns(clean), rel=1e-3)


@pytest.mark.slow
def test_analyze_has_the_draws_of_every_step(folder, tmp_path):
    result = cz.analyze(folder / "bed7.csv", 250, stop=15, pulse="none", num_draws=20)
    drawn = result["posterior"]
    for name, group in {"ecg": "smoothed", "qt": "beats", "bpm": "rate"}.items():
        errors = (drawn[name].values - result[group][name].values) / result[group][
            f"{name}_sd"
        ].values
        assert np.nanstd(errors) == pytest.approx(1, abs=0.4)
    write_netcdf(result, tmp_path / "drawn.nc")
    assert cz.load(tmp_path / "drawn.nc")["posterior"].equals(drawn)


@pytest.mark.parametrize(
    ("command", "label", "column", "truth", "error"),
    [
        ("beats", "beats", "time", BEATS[BEATS < 19.9], 0.002),
        ("denoise", "denoised", "abp", 75 + waves(BEATS + 0.2, 20, shape=PULSE), 0.5),
        ("ptt", "ptt", "r_peak", BEATS[BEATS < 19.9], 0.002),
    ],
    ids=["beats", "denoise", "ptt"],
)
def test_single_commands(folder, command, label, column, truth, error):
    arguments = command, folder / "bed7.csv", "--fs", 250, "--stop", 20, "--out", folder
    run(*arguments)
    found = pd.read_csv(folder / f"bed7.{label}.csv")[column]
    assert np.sqrt(np.mean((found - truth) ** 2)) < error
    assert (folder / f"bed7.{label}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(cz.InputError, match="--overwrite"):
        run(*arguments)


def test_the_demo_writes_its_page(clean, tmp_path, monkeypatch):
    monkeypatch.setattr(cz, "analyze", lambda recording: clean, raising=False)
    run("demo", "--out", tmp_path)
    assert "MIT-BIH record 208" in (tmp_path / "mitdb208.report.html").read_text("utf-8")
    assert len(pd.read_csv(tmp_path / "mitdb208.report.csv")) == len(BEATS)
