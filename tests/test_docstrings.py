"""The API reference is made from the docstrings, so they must be complete and true."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cardiozoo as cz

PUBLIC = {
    name: getattr(package, name)
    for package in (cz, cz.models, cz.inference, cz.diagnostics)
    for name in package.__all__
}
CALLS = {
    name: item
    for name, item in PUBLIC.items()
    if callable(item) and not (inspect.isclass(item) and issubclass(item, Exception))
}
COMPILES = r"\b(ci\.|cm\.|exact\(|simulate\(|cz\.(?!read|example_recording))"


def section(call, title):
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", f"{inspect.getdoc(call)}\n", re.M)
    return found[1] if found else ""


def with_methods(call):
    """Those that override another library's, such as `log_prob`, are documented there."""
    if not inspect.isclass(call):
        return [call]
    foreign = [base for base in call.__mro__ if not base.__module__.startswith("cardiozoo")]
    return [call] + [
        method
        for name, method in inspect.getmembers(call, inspect.isroutine)
        if not name.startswith("_") and not any(hasattr(base, name) for base in foreign)
    ]


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_is_documented(name):
    assert ">>>" in section(CALLS[name], "Example")
    for call in with_methods(CALLS[name]):
        signature = inspect.signature(call)
        entries = re.findall(r"^    (\w+(?:, \w+)*): \S", section(call, "Args"), re.M)
        documented = [argument for entry in entries for argument in entry.split(", ")]
        assert sorted(documented) == sorted(signature.parameters.keys() - {"self"}), call
        if not inspect.isclass(call) and signature.return_annotation is not None:
            assert section(call, "Returns"), call


def test_constants_are_documented_by_their_package():
    constants = {name for name, item in PUBLIC.items() if not callable(item)}
    assert set(re.findall(r"^    (\w+): ", section(cz.models, "Attributes"), re.M)) == constants


def run(text, name, names):
    test, report = doctest.DocTestParser().get_doctest(text, names, name, name, 0), []
    doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        test, out=report.append, clear_globs=False
    )
    assert not report, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def shared_names():
    page, names = (Path(__file__).parents[1] / "docs" / "api.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return run(cz.models.__doc__ + cz.inference.__doc__, "packages", names)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * bool(re.search(COMPILES, example)))
        for name, call in CALLS.items()
        if (example := section(call, "Example"))
    ],
)
def test_an_example_holds(name, shared_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(inspect.getdoc(CALLS[name]), name, shared_names)
    plt.close("all")
