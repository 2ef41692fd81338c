"""Assertions that many test files share."""

from contextlib import contextmanager

import jax
import numpy as np

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **names: _compiled.append(names) if "backend_compile" in event else None
)


def assert_mean(run, exact, name="x"):
    row = run.summary().loc[name]
    assert row["ess"] > 300
    assert abs(row["mean"] - exact) < 4.5 * row["mcse"], (row["mean"], exact)


@contextmanager
def compiling_nothing(but=()):
    """``but`` names single operations that a library runs eagerly as it is traced."""
    before = len(_compiled)
    jax.jit(lambda x: x + 1)(np.float32(0))
    assert len(_compiled) == before + 1, "compilations are no longer seen"
    yield
    names = {event["fun_name"] for event in _compiled[before + 1 :]}
    assert names <= {f"jit({name})" for name in but}, f"{names} compiled"
