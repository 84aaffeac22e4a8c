import arviz as az
import numpy as np
import pytest
from scipy import stats
from toy_models import local_level

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

Y, LEVEL = np.array([0.1, np.nan, 2.4, 1.2]), {"drift": 0.5, "spread": 1.0}


@pytest.mark.parametrize("method", [ci.ParticleFilter, ci.MAPParticleFilter])
def test_arviz_gets_independent_chains_from_the_posterior(method):
    result = method(local_level, num_particles=1000, num_draws=200, num_chains=2).run(0, Y, **LEVEL)
    converted, level = cd.to_arviz(result), result["posterior"]["level"].values
    assert dict(converted["posterior_predictive"]["y"].sizes) == {
        "chain": 2,
        "draw": 200,
        "time": 4,
    }
    assert converted["posterior"]["start"].dims == ("chain", "draw")
    assert not np.isin(*level).any()
    densities = stats.norm.logpdf(Y, level)[..., [0, 2, 3]]
    np.testing.assert_allclose(converted["log_likelihood"]["y"], densities)
    exact = ci.KalmanSmoother(local_level).run(0, Y, **LEVEL)["smoothed"]
    table = az.summary(converted, var_names=["level"], round_to=8)
    np.testing.assert_allclose(table["mean"], exact["level"], atol=4 * 0.6 / np.sqrt(300))
    np.testing.assert_allclose(table["sd"], exact["level_sd"], rtol=4 / np.sqrt(600))
