"""The public names, arguments and defaults. They are released: add to them, and change none."""

import subprocess
import sys
from pathlib import Path

import pytest

from docs import make_api

PINNED = Path(__file__).with_name("public_api.txt")


def test_names_and_signatures_are_as_pinned():
    pinned, actual = set(PINNED.read_text(encoding="utf-8").splitlines()), set(make_api.listing())
    assert sorted(pinned - actual) == [], "Users' programs rely on these."
    assert sorted(actual - pinned) == [], f"If these are to stay, add them to {PINNED.name}."


@pytest.mark.slow
def test_importing_loads_no_optional_or_slow_package_and_changes_no_setting():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jmcmc
assert before == (dict(jax.config.values), dict(os.environ))
loaded = {"arviz", "matplotlib", "numpyro", "pandas", "xarray"} & sys.modules.keys()
assert not loaded, loaded
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
