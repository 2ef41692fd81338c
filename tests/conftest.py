"""Settings and fixtures shared by all tests."""

import gc
import importlib
import os
import signal
import warnings
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
# Tracing makes millions of objects, and the default would walk them all too often.
gc.set_threshold(100_000, 20, 50)
# A shell's background job ignores Ctrl-C, and so would the children that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

# No deadline and no slowness check: an example's first call may compile.
settings.register_profile(
    "jmcmc",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("jmcmc")


def pytest_configure(config):
    """Workers, and later runs, share compiled programs. ``--cache-clear`` starts afresh."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # ArviZ 0.x writes a stamp at its first import of the day, and workers would race to do so.
    if not hasattr(config, "workerinput") and version("arviz").startswith("0."):
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")


@pytest.fixture
def x64():
    """Run a test in float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def posteriordb():
    """The root of a copy of posteriordb, the folder that holds ``posterior_database``."""
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "posteriordb"
    path = Path(os.environ.get("POSTERIORDB") or beside_checkout)
    if not (path / "posterior_database").is_dir():
        pytest.skip(
            f"no copy of posteriordb at {path}; clone github.com/stan-dev/posteriordb "
            "and set POSTERIORDB to its folder"
        )
    return path
