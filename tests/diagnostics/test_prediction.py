from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from grids import GRID, SEEN, autoregression, errors, on_the_grid, simulated
from marks import slow
from toy_models import free_level, local_level

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

Y = 0.3 * np.random.default_rng(0).normal(size=40).cumsum()


@cache
def prior():
    return ci.prior_predictive(free_level, 0, Y + 100, num_draws=1500)


@cache
def filtered(kind):
    y = simulated(kind, 300)
    y[5] = np.nan
    model = partial(autoregression, kind=kind, sigma=0.7)
    return y, ci.ParticleFilter(model, num_particles=8000).run(0, y)


def test_the_prior_predictive_has_the_priors_moments_and_sees_odd_data():
    variance = 100 + np.arange(1, 41) * np.exp(-2 + 0.5) + 1
    assert errors(prior()["prior_predictive"]["y"], 0.0, np.sqrt(variance)) < 4
    checks = cd.predictive_checks(prior()).loc["y"]
    assert checks["p_value"]["mean"] == 0
    assert checks["observed"]["mean"] == pytest.approx(100 + Y.mean())
    assert checks["high"]["mean"] == pytest.approx(1.96 * 10.2, rel=0.15)


@pytest.mark.parametrize("kind", ["counts", *slow("volatility")])
def test_a_particle_filters_pit_is_that_of_a_grid(kind):
    y, result = filtered(kind)
    predicted, seen = on_the_grid(y, kind, 0.7)[1], SEEN[kind][1](GRID)
    low, high = ((predicted * seen.cdf(y[:, None] - gap)).sum(1) for gap in (1e-9, 0))
    found = cd.pit(result)["y"].values
    assert np.isnan(found).nonzero()[0].tolist() == [5]
    # 500 particles predict, and their own ranks have an sd below 0.3.
    assert np.nanmax(np.maximum(low - found, found - high)) < 4 * 0.3 / np.sqrt(250)
    assert cd.innovation_checks(result)["pit_p"]["y"] > 0.01


def test_a_marginalized_filters_pit_is_the_kalman_filters():
    ours, exact = (
        m(local_level).run(0, Y) for m in (ci.MarginalizedParticleFilter, ci.KalmanFilter)
    )
    np.testing.assert_allclose(cd.pit(ours)["y"], cd.pit(exact)["y"], atol=1e-12)
    scores = cd.leave_future_out(exact, start=10, horizon=3)["score"]
    increments = exact["sample_stats"]["log_evidence_increment"].values
    assert scores["time"][0] == 10 and scores[0] == pytest.approx(increments[10:13].sum())


def test_a_forecast_mixes_over_the_parameters():
    drifts, y = np.array([0.05, 1.5]), pd.Series(Y, pd.date_range("2020-01-01", periods=40))
    result = ci.forecast(
        free_level, {"drift": np.tile(drifts, 1000)}, 0, y, steps=5, num_draws=2000
    )
    ends = [ci.KalmanFilter(local_level).run(0, Y, drift=d)["filtered"].dataset for d in drifts]
    means, sds = (np.array([end[name][-1] for end in ends]) for name in ("level", "level_sd"))
    variance = (sds**2 + np.arange(1, 6)[:, None] * drifts**2 + 1).mean(1) + means.var()
    ahead = result["posterior_predictive"]["y"]
    assert errors(ahead, means.mean(), np.sqrt(variance)) < 4
    assert (
        ahead["time"][0] == pd.Timestamp("2020-02-10") and result["observed_data"]["y"].size == 40
    )
    with pytest.raises(ValueError, match="Pass steps="):
        ci.forecast(free_level, {"drift": drifts}, 0, y)
    with pytest.raises(ci.DeclarationError, match="longer data would change it"):
        ci.forecast(
            lambda y: free_level(y - np.linspace(0, 1, len(y))), {"drift": drifts}, 0, Y, steps=5
        )


def test_the_overview_shows_what_each_result_has():
    def labels(result, **options):
        figure = cd.plot_overview(result, **options)
        plt.close(figure)
        return [ax.get_title() or ax.get_ylabel() for ax in figure.axes]

    assert labels(prior()) == ["y", "level", "drift", "start"]
    assert labels(prior(), names=["drift"]) == ["y", "drift"]
    assert labels(filtered("counts")[1]) == [
        "y",
        "x",
        "log score",
        "effective\nparticles",
        "one-step PIT",
    ]
    with pytest.raises(ValueError, match="has no 'z'"):
        cd.plot_overview(prior(), names=["z"])
