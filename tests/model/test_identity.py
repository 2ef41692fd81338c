import functools
import types

import numpy as np
import pandas as pd
import pytest

from jmcmc.model.identity import Recent, identify


class Model:
    def __init__(self, held):
        self.held = held

    def __call__(self, x):
        return x, self.held


def set_first(values):
    values[0] += 1


@pytest.mark.parametrize(
    ("held", "change"),
    [
        (np.zeros(3), set_first),
        ([0.5, 1.5], set_first),
        ([3], set_first),
        ({"n": 3, "name": "a"}, lambda held: held.update(n=4)),
        ({"y": np.zeros(3)}, lambda held: set_first(held["y"])),
        ({"prior": "normal"}, lambda held: held.update(prior="cauchy")),
        (types.SimpleNamespace(sd=1.0), lambda held: setattr(held, "sd", 2.0)),
        (types.SimpleNamespace(df=1), lambda held: setattr(held, "df", 2)),
        (pd.DataFrame({"y": [1.0]}), lambda held: held.update({"y": [2.0]})),
    ],
)
def test_a_change_in_what_a_function_can_see_changes_its_key(held, change):
    def density(x):
        return x, held

    functions = (density, functools.partial(density, held), Model(held), Model(held).__call__)
    before = [identify(function) for function in functions]
    assert [identify(function) for function in functions] == before
    change(held)
    assert all(identify(f) != key for f, key in zip(functions, before, strict=True))


def test_a_function_that_counts_its_calls_keeps_its_key():
    calls, log, counts, total = [0], [], {"n": 0}, 0

    def density(x):
        nonlocal total
        total += 1
        calls[0] += 1
        counts["n"] = counts["n"] + 1
        log.append(len(log))

    class Counting:
        calls = 0

        def __call__(self, x):
            self.calls += 1

    for function in (density, Counting(), Counting().__call__):
        before = identify(function)
        function(0)
        assert identify(function) == before


def test_the_cache_forgets_what_was_used_least_recently():
    cache, made = Recent(2), []
    for key in "abacab":
        cache.get(key, functools.partial(made.append, key))
    assert made == list("abcb")
