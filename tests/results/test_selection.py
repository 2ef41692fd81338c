import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmcmc.diagnostics.moments import Moments
from jmcmc.results.run import Run

RNG = np.random.default_rng(0)
DRAWS = {"mu": (), "mu_raw": (2,), "cov": (2, 3), "z": (2,)}
DRAWS = {name: RNG.normal(size=(20, 6, *shape)) for name, shape in DRAWS.items()}
RUN = Run(
    draws={"cov": DRAWS["cov"], "mu": DRAWS["mu"], "mu_raw": DRAWS["mu_raw"]},
    derived={"net": {"z": DRAWS["z"] * 1j + 1}},
    anchor=RNG.normal(size=(20, 9)),
)
WHOLE = RUN.summary()


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("mu", ["mu"]),
        (["mu_raw", "mu", "mu_raw[0]"], ["mu_raw[0]", "mu_raw[1]", "mu"]),
        (("cov[1,2]", "cov[0]"), ["cov[1, 2]", "cov[0, 0]", "cov[0, 1]", "cov[0, 2]"]),
        ("net", ["net.z.real[0]", "net.z.real[1]", "net.z.imag[0]", "net.z.imag[1]"]),
    ],
)
def test_variables_rows_scalars_and_nests(names, rows):
    assert list(RUN.summary(names).index) == rows


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(list(WHOLE.index)), min_size=1, unique=True))
def test_a_selection_has_the_rows_of_the_whole_table(names):
    pd.testing.assert_frame_equal(RUN.summary(names), WHOLE.loc[names], check_names=False)


def test_moments_are_selected_too():
    run = Run(moments=Moments.empty(20, 2).update(DRAWS["z"]), moment_names=["a", "b"])
    assert run.summary("b")["mean"].to_dict() == {"b": pytest.approx(DRAWS["z"][..., 1].mean())}


@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        ("nu", ValueError, "no 'nu'.*Choose from: cov, mu, mu_raw"),
        ("mu_raw[2]", ValueError, r"runs from mu_raw\[0\] to mu_raw\[1\]"),
        ([], ValueError, "empty"),
        (0, TypeError, "must be a name or a list"),
    ],
)
def test_bad_names(names, error, message):
    for method in (RUN.summary, RUN.plot):
        with pytest.raises(error, match=message):
            method(names)
