import arviz as az
import numpy as np
import pytest
from toy_models import local_level

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo.models import piecewise_level

MODELS = {
    ci.ParticleFilter: local_level,
    ci.MAPParticleFilter: local_level,
    ci.VariableRateParticleFilter: piecewise_level,
}


@pytest.mark.parametrize("method", MODELS)
def test_draws_have_arvizs_groups_and_independent_chains(method):
    options = {"num_particles": 20, "num_draws": 10, "num_chains": 2}
    result = method(MODELS[method], **options).run(0, np.array([0.1, np.nan, 0.4, 0.2]))
    converted = cd.to_arviz(result)
    for group, name, steps in [
        ("posterior", "level", 4),
        ("posterior_predictive", "y", 4),
        ("log_likelihood", "y", 3),
    ]:
        assert dict(converted[group][name].sizes) == {"chain": 2, "draw": 10, "time": steps}
    assert converted["posterior"]["start"].dims == ("chain", "draw")
    assert not np.isin(*result["posterior"]["level"].values).any()
    assert len(az.summary(converted, var_names=["level"])) == 4
