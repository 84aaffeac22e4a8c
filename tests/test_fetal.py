import ast
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

import cardiozoo as cz

TUTORIALS = Path(__file__).parents[1] / "tutorials"
FETAL = runpy.run_path(str(TUTORIALS / "fetal.py"))
simulate = runpy.run_path(str(TUTORIALS / "fetal_simulation.py"))["simulate"]


def errors(truth, found, seconds):
    """From each inner beat of either to the nearest of the other."""
    distances = abs(truth[:, None] - found)
    times = np.append(truth, found)
    return np.append(distances.min(1), distances.min(0))[(times > 0.3) & (times < seconds - 0.3)]


def test_every_fetal_beat_is_found_where_the_proposals_miss_some():
    leads, truth = simulate(10, fetal_size=0.15)
    given, rest = FETAL["fit_mother"](leads, 500)
    proposed = FETAL["propose"](rest, given["noise"])
    result, _ = FETAL["decide"](given, rest, proposed)
    found = np.flatnonzero(result["map"]["age"] == FETAL["PEAK"])
    assert errors(truth, proposed / FETAL["FS"], 10).max() > 0.05
    assert errors(truth, found / FETAL["FS"], 10).max() < 0.05


@pytest.mark.slow
def test_a_dead_lead_is_left_out_and_a_gap_has_no_beats():
    leads, truth = simulate(20, fs=360, fetal_size=0.3)
    leads[:, 3], leads[8 * 360 : 10 * 360] = 0.0, np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = FETAL["fetal_beats"](1e-3 * leads, 360)
    assert errors(truth[(truth < 8) | (truth > 10)], found, 20).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("bpm", [65, 240])
def test_a_dangerous_rate_is_not_read_as_a_usual_one(bpm):
    leads, truth = simulate(20, fetal_size=0.3, fetal_period=60 / bpm)
    assert errors(truth, FETAL["fetal_beats"](leads, 500), 20).max() < 0.05


@pytest.mark.slow
def test_a_mother_alone_is_warned_of():
    with pytest.warns(UserWarning, match="mother alone"):
        FETAL["fetal_beats"](simulate(20, fetal_size=0.0)[0], 500)


@pytest.mark.parametrize("leads", [np.ones(9000), np.ones((4, 9000)), np.full((9000, 4), np.nan)])
def test_unusable_leads_are_refused(leads):
    with pytest.raises(cz.InputError, match="lead"):
        FETAL["fetal_beats"](leads, 500)


def test_only_public_names_are_used():
    packages = {"cz": cz, "ci": cz.inference}
    nodes = list(ast.walk(ast.parse((TUTORIALS / "fetal.py").read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert not [
        module
        for module in modules
        if module.startswith("cardiozoo.") and module != "cardiozoo.models"
    ]
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == "cardiozoo.models":
            assert {own.name for own in node.names} <= set(cz.models.__all__)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in packages:
            assert node.attr in packages[node.value.id].__all__
