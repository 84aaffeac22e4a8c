import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = {
    "toolkit": "",
    "models": "models/",
    "inference": "inference/",
    "diagnostics": "diagnostics/",
}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The wheel, unpacked outside the checkout."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", str(source)]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next((source / "dist").glob("*.whl"))).extractall(site)
    return site


def test_the_wheel_holds_every_file_and_nothing_else(installed):
    expected = {
        f"{prefix}{file.relative_to(ROOT / folder).as_posix()}"
        for folder, prefix in FOLDERS.items()
        for file in (ROOT / folder).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    package = installed / "cardiozoo"
    assert {
        f.relative_to(package).as_posix() for f in package.rglob("*") if f.is_file()
    } == expected
    assert {path.name.split("-")[0] for path in installed.iterdir()} == {"cardiozoo"}


def run_from(installed, folder, code, *arguments):
    code = f"import cardiozoo as cz, cardiozoo.cli as cli; print(cli.__file__); {code}"
    environment = os.environ | {"PYTHONPATH": str(installed)}
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(installed))
    return done.stdout


def test_a_command_reads_the_bundled_recording_from_the_wheel(installed, tmp_path):
    code = "cz.example_recording().to_dataframe().to_csv('r.csv'); cli.main()"
    assert "108000 samples, 300 s" in run_from(installed, tmp_path, code, "info", "r.csv")


@pytest.mark.slow
def test_the_demo_runs_from_the_wheel(installed, tmp_path):
    run_from(installed, tmp_path, "cli.main()", "demo")
    assert 480 < len((tmp_path / "out" / "mitdb208.report.csv").read_text().splitlines()) < 520
    assert "MIT-BIH record 208" in (tmp_path / "out" / "mitdb208.report.html").read_text()
