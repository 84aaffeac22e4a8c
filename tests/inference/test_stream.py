import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from saved_streams import CASES, CUT
from toy_models import local_level

from cardiozoo import inference as ci

Y = np.random.default_rng(0).normal(size=40).cumsum() / 3
Y[[5, 17]] = np.nan


@pytest.mark.parametrize(
    "name", "kalman switching bootstrap marginalized monte_carlo_kalman map variable_rate".split()
)
def test_pieces_with_a_restart_equal_the_whole(name, tmp_path):
    make, _ = CASES[name]  # which the test of the saved streams compiles too
    whole, stream = make().run(3, Y), ci.Stream(make(), 3)
    pieces = [stream.feed(Y[:1]), stream.feed(Y[1:17])]
    stream.save(tmp_path / "state")
    stream = ci.Stream.restore(make(), tmp_path / "state")
    pieces.append(stream.feed(Y[17:]))
    joined = xr.concat([piece["filtered"].to_dataset() for piece in pieces], "time")
    xr.testing.assert_allclose(joined, whole["filtered"].to_dataset(), atol=1e-9)
    assert stream.log_evidence == pytest.approx(whole.attrs.get("log_evidence", 0))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (ci.KalmanFilter(local_level), 1e-9),
        (ci.ParticleFilter(local_level, num_particles=20000), 0.06),
    ],
)
def test_forecast_equals_the_closed_form(method, tolerance):
    last = ci.KalmanFilter(local_level).run(0, Y)["filtered"].isel(time=-1)
    (stream := ci.Stream(method)).feed(Y)
    ahead = stream.forecast(5)
    variance = last["level_sd"].item() ** 2 + 0.01 * np.arange(1, 6)
    np.testing.assert_allclose(ahead["y"], last["level"].item(), atol=tolerance)
    np.testing.assert_allclose(ahead["y_sd"] ** 2, variance + 1, atol=tolerance)
    assert (ahead["time"].values.tolist(), stream.steps) == ([40, 41, 42, 43, 44], 40)


def test_a_failed_piece_loses_nothing():
    stream = ci.Stream(ci.KalmanFilter(local_level))
    stream.feed(Y[:9])
    with pytest.raises(ci.InferenceError):
        stream.feed(np.array([np.inf]))
    stream.feed(Y[9:])
    assert stream.log_evidence == pytest.approx(ci.KalmanFilter(local_level).run(0, Y).log_evidence)


def test_refusals(tmp_path):
    with pytest.raises(TypeError, match="Only a filter"):
        ci.Stream(ci.KalmanSmoother(local_level))
    ci.Stream(ci.KalmanFilter(local_level)).save(tmp_path / "state")
    with pytest.raises(ValueError, match="saved from KalmanFilter"):
        ci.Stream.restore(ci.ParticleFilter(local_level), tmp_path / "state")
    (tmp_path / "junk").write_bytes(b"junk")
    with pytest.raises(ValueError, match="not a saved stream"):
        ci.Stream.restore(ci.KalmanFilter(local_level), tmp_path / "junk")


def test_a_state_saved_in_format_1_continues():
    stream = ci.Stream.restore(
        ci.KalmanFilter(local_level), Path(__file__).with_name("stream_1.npz")
    )
    stream.feed(np.array([0.5, 1.0]))
    whole = ci.KalmanFilter(local_level).run(0, np.array([1.0, 2.0, np.nan, 0.5, 1.0]))
    assert stream.log_evidence == pytest.approx(whole.attrs["log_evidence"], abs=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_every_filter_continues_from_format_1_as_its_first_release_did(name, tmp_path):
    (make, y), folder = CASES[name], Path(__file__).with_name("streams_1")
    expected = json.loads((folder / "continued.json").read_text())[name]
    stream = ci.Stream.restore(make(), folder / f"{name}.npz")
    stream.feed(y[CUT:-1])
    stream.save(tmp_path / "again")
    stream = ci.Stream.restore(make(), tmp_path / "again")
    last = stream.feed(y[-1:])["filtered"]
    assert stream.log_evidence == pytest.approx(expected["log_evidence"], abs=1e-8)
    for variable, values in expected["last"].items():
        np.testing.assert_allclose(last[variable][0], values, atol=1e-7, err_msg=variable)
