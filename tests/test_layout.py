import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("toolkit", "models", "inference", "diagnostics")
ALLOWED = {
    "models": {"jax", "numpyro", "numpy"},
    "inference": {"jax", "numpyro", "numpy", "scipy", "xarray"},
    "diagnostics": {"xarray", "arviz", "matplotlib", "numpy", "scipy", "pandas"},
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_import_rules(folder):
    allowed = ALLOWED[folder] | sys.stdlib_module_names
    strays = [
        f"{file.relative_to(ROOT)}: {name}"
        for file in (ROOT / folder).rglob("*.py")
        for name in imports(file)
        if name.split(".")[0] not in allowed and not name.startswith(f"cardiozoo.{folder}.")
    ]
    assert not strays


def test_nothing_imports_the_command_line():
    strays = [
        f"{file.relative_to(ROOT)}: {name}"
        for folder in FOLDERS
        for file in (ROOT / folder).rglob("*.py")
        for name in imports(file)
        if "cli" in name.split(".") and not file.is_relative_to(ROOT / "toolkit" / "cli")
    ]
    assert not strays


def test_help_imports_no_jax():
    code = (
        "import sys; from cardiozoo.cli import app; app(['--help'], standalone_mode=False);"
        "sys.exit('jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, "denoise" in done.stdout) == (0, True)


def test_every_package_is_listed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("cardiozoo", *file.parent.relative_to(ROOT).parts)).replace(".toolkit", "")
        for folder in FOLDERS
        for file in (ROOT / folder).rglob("*.py")
    }
    assert set(listed) == found


def test_light_imports_leave_scipy_whole_and_dask_usable():
    code = """
import sys
from cardiozoo.cli.imports import import_lightly
import_lightly(with_splines=True)
import cardiozoo.analyses.combined, cardiozoo.analyses.delineation.analysis, cardiozoo.diagnostics
import cardiozoo.analyses.denoising.analysis, cardiozoo.report.files
assert not {"scipy.stats", "scipy.optimize", "scipy.spatial.transform", "dask"} & set(sys.modules)
from scipy import interpolate, spatial
assert spatial.transform.Rotation.from_rotvec([0, 0, 0.5]).magnitude().round(9) == 0.5
assert interpolate.make_smoothing_spline(range(6), range(6))(2.5).round(6) == 2.5
from scipy import signal
assert signal.find_peaks_cwt([0, 0, 1, 3, 1, 0, 0], [1]).tolist() == [3]  # it needs scipy.stats
assert signal.buttord([0.2, 0.5], [0.3, 0.4], 3, 40)[0] == 5  # and this scipy.optimize
import dask.array, scipy.stats
assert scipy.stats.norm.cdf(0) == 0.5
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
