import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
from toy_models import local_level, with_step

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci


def simulate(seed, length=400, drift=0.1, noise=1.0):
    rng = np.random.default_rng(seed)
    level = 10 * rng.normal() + drift * rng.normal(size=length).cumsum()
    return {"level": level, "y": level + noise * rng.normal(size=length)}


Y = simulate(0)["y"]


def warnings(method, y=Y, **arguments):
    return set(cd.summary(method.run(0, y, **arguments)).warnings)


def test_the_true_model_is_quiet_even_with_gaps():
    gappy = np.where(np.abs(np.arange(400) - 200) < 60, np.nan, Y)
    assert not warnings(ci.KalmanFilter(local_level), gappy)
    assert not warnings(ci.ParticleFilter(local_level, num_particles=200, num_draws=20))


def test_each_warning_fires():
    kalman = ci.KalmanFilter(local_level)
    assert warnings(kalman, noise=3.0, drift=0.3) == {"mis-scaled innovations"}
    smooth = Y + 1.2 * np.sin(np.arange(400) / 2)
    assert warnings(kalman, smooth, noise=1.3) == {"correlated innovations"}
    particles = ci.ParticleFilter(local_level, num_particles=200, num_draws=20)
    assert "weight collapse" in warnings(particles, noise=0.02)
    assert "lost lock" in warnings(particles, Y + 40 * (np.arange(400) > 250))


def test_path_degeneracy_fires_when_paths_follow_ancestry():
    def step(state, y_t):
        place = state["place"] + numpyro.sample("move", dist.Uniform(-0.3, 0.3))
        numpyro.sample("y", dist.Normal(place, 1.0), obs=y_t)
        return {"place": place}

    method = ci.ParticleFilter(with_step(step, place=None), num_particles=30, num_draws=20)
    assert "path degeneracy" in warnings(method, Y - Y[:5].mean())
    assert "path degeneracy" not in warnings(method, Y[:3] - Y[:3].mean())


def test_pit_of_the_first_datum():
    result = ci.KalmanFilter(local_level).run(0, Y)
    assert cd.pit(result)["y"][0] == pytest.approx(stats.norm(0, np.sqrt(101.01)).cdf(Y[0]))


def test_innovation_p_values_are_uniform_under_the_truth():
    def checks(seed):
        errors = np.random.default_rng(seed).normal(size=150)
        errors[40:70:2] = np.nan
        result = xr.DataTree.from_dict(
            {"sample_stats": xr.Dataset({"y_innovation": ("time", errors)})}
        )
        return (
            cd.innovation_checks(result).loc["y", ["scale_p", "white_p", "pit_p"]].to_numpy(float)
        )

    assert stats.kstest([checks(seed) for seed in range(200)], "uniform").pvalue.min() > 0.001


@pytest.mark.parametrize(("noise", "passes"), [(1.0, True), (0.4, False)])
def test_calibration_tells_an_exact_method_from_a_wrong_one(noise, passes):
    method = ci.KalmanSmoother(local_level, num_draws=20)
    found = cd.simulation_based_calibration(
        lambda seed: simulate(seed, 6),
        lambda seed, sites: method.run(seed, sites["y"], noise=noise),
        replicates=60,
    )
    assert (found["p_value"].sel(variable="level") > 0.01) == passes


@pytest.mark.parametrize("true", [0.03, 0.5])
def test_compare_prefers_the_model_that_made_the_data(true):
    y = simulate(1, 1000, drift=true)["y"]
    results = {drift: ci.KalmanFilter(local_level).run(0, y, drift=drift) for drift in (0.03, 0.5)}
    table = cd.compare(results)
    assert table.index[0] == true
    assert table["score"][true] == pytest.approx(results[true].attrs["log_evidence"])
    assert table["difference"].iloc[1] < -3 * table["difference_se"].iloc[1] < 0


def test_compare_refuses_different_data():
    with pytest.raises(ValueError, match="different data"):
        cd.compare({n: ci.KalmanFilter(local_level).run(0, Y[:n]) for n in (10, 11)})


def test_evidence_error_matches_the_spread_of_pooled_runs():
    def run(rng):
        increments = ("chain", "time"), rng.normal(0, 0.1, (8, 9))
        return xr.DataTree.from_dict(
            {"sample_stats": xr.Dataset({"log_evidence_increment": increments})}
        )

    rng = np.random.default_rng(0)
    errors = [cd.evidence_error(run(rng)) for _ in range(100)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.3 / np.sqrt(8), rel=0.1)


def test_arviz_reads_the_draws():
    result = ci.KalmanSmoother(local_level, num_draws=100, num_chains=2).run(0, Y[:8])
    table = az.summary(cd.to_arviz(result), var_names=["level"], round_to=8)
    np.testing.assert_allclose(table["mean"], result["smoothed"]["level"], atol=4 * 0.4 / 200**0.5)
    assert az.loo(cd.to_arviz(result), pointwise=True).n_data_points == 8


def test_plots_draw_on_the_given_axes():
    method = ci.ParticleFilter(local_level, num_particles=200, num_draws=20, keep_particles=True)
    result, axes = method.run(0, Y[:30]), Figure().subplots(5)
    assert cd.plot_states(result, "level", ax=axes[0]) is axes[0]
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), result["filtered"]["level"])
    assert len(cd.plot_particles(result, "level", ax=axes[1]).collections[0].get_offsets()) == 6000
    np.testing.assert_array_equal(
        cd.plot_predictive(result, "y", ax=axes[2]).lines[0].get_ydata(), Y[:30]
    )
    modes = xr.Dataset({"s_prob": (("time", "s_category"), np.eye(3))}, {"time": range(3)})
    mesh = cd.plot_modes(xr.DataTree.from_dict({"filtered": modes}), "s", ax=axes[3]).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), np.eye(3))
    tone = np.sin(2 * np.pi * 5 * np.arange(1000) / 50)
    assert cd.plot_spectrogram(tone, 50, ax=axes[4]).collections[0].get_array()[:, 0].argmax() == 80


def test_denoising_metrics_on_known_errors():
    clean, noise = np.zeros(1000), np.tile([1.0, -1.0], 500)
    assert cd.snr_gain(clean, noise, 5 + noise / 10) == pytest.approx(20)
    points = "p_on p_peak p_off qrs_on r_peak qrs_off t_on t_peak t_off".split()
    beats = {point: np.arange(1, 8) + 0.05 * k for k, point in enumerate(points)}
    in_st = (np.arange(1000) % 100 >= 25) & (np.arange(1000) % 100 <= 30)
    assert cd.st_gain(clean, noise, noise * np.where(in_st, 0.01, 1), beats, 100) == pytest.approx(
        40
    )
    ecg = np.tile(np.eye(100)[20], 10)
    assert cd.diagnostic_distortion(ecg, ecg, beats, beats, 100) == 0
    cut_off = {name: np.append(own[:-1], np.nan) for name, own in beats.items()}
    assert cd.diagnostic_distortion(ecg, ecg, cut_off, cut_off, 100) == 0
    assert cd.diagnostic_distortion(ecg, ecg / 2, beats, beats, 100) == pytest.approx(
        100 * 3 / 20 / 4
    )
