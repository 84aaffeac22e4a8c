import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(200_000, 50, 100)  # JAX's caches hold millions of objects, which it would rescan


# These run tiny models once, so optimizing their code would take longer than it saves.
UNOPTIMIZED = (
    *("inference/reading", "inference/test_stream", "inference/test_switching"),
    *("inference/test_kalman", "inference/test_laplace", "inference/test_declaration"),
    *("inference/test_arviz", "inference/test_variable_rate", "models/", "diagnostics/"),
    *("inference/particle/test_filters", "inference/particle/test_marginalized"),
    "inference/particle/test_most_probable",
)


@pytest.fixture(scope="module", autouse=True)
def optimization(request):
    import jax

    name = request.path.relative_to(Path(__file__).parent).as_posix()
    jax.config.update("jax_disable_most_optimizations", name.startswith(UNOPTIMIZED))
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # for the fixtures of a wider scope


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker starts on all that runs the analyses, so that they are traced only once."""

    def group(item):
        name = item.path.relative_to(Path(__file__).parent).as_posix()
        is_analysis = name.startswith(("toolkit/", "test_docs", "test_fetal"))
        return "analyses" if is_analysis and not name.startswith("toolkit/io/") else name

    items.sort(key=lambda item: group(item) != "analyses")
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("CARDIOZOO_SLOW_TESTS"):
        pytest.skip("CARDIOZOO_SLOW_TESTS is not set")


@pytest.fixture(scope="session")
def data():
    """The folder of databases; tests that use it are skipped without one."""
    if not os.environ.get("CARDIOZOO_DATA"):
        pytest.skip("CARDIOZOO_DATA is not set")
    return Path(os.environ["CARDIOZOO_DATA"])


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles something."""
    import jax

    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
