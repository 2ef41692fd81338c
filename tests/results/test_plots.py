import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from jmcmc.results.plots import quantile_band
from jmcmc.results.run import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def test_few_chains_are_lines_at_their_transitions():
    draws = np.arange(6.0).reshape(2, 3)
    run = Run(draws=draws, burn_in=4, thin=2, burn_in_draws=np.zeros((2, 4)))
    lines = run.plot().axes[0].lines
    assert [line.get_xdata().tolist() for line in lines[::2]] == [[6, 8, 10], [1, 2, 3, 4]]
    assert lines[1].get_ydata().tolist() == [3, 4, 5]


def test_the_band_holds_the_quantiles_across_chains():
    axes = Figure().subplots()
    quantile_band(axes, np.arange(101)[:, None] + [0, 1])
    assert axes.lines[0].get_ydata().tolist() == [50, 51]
    edges = [set(band.get_paths()[0].vertices[:, 1].round(6)) for band in axes.collections]
    assert edges == [{5, 6, 95, 96}, {25, 26, 75, 76}]


@pytest.mark.slow
def test_a_long_vector_hides_nothing_and_odd_values_and_names_render():
    shape = 50, 1
    draws = {
        "a": np.random.default_rng(0).normal(size=(*shape, 100)),
        r"b$\nosuchsymbol$": np.full(shape, np.nan),
        "c": np.ones(shape, bool),
        "d": np.full(shape, 0.1),
    }
    figure = Run(draws=draws).plot()
    figure.savefig(io.BytesIO(), dpi=30)
    titles = [axes.get_title("left") for axes in figure.axes[::2]]
    assert titles == [f"a[{i}]" for i in range(5)] + list(draws)[1:]
    assert figure.canvas.manager is None


@pytest.mark.slow
def test_named_scalars_are_drawn_and_many_get_their_intervals():
    theta = np.arange(400) + np.linspace(-1, 1, 21)[:, None, None]
    run = Run(draws={"mu": np.ones((21, 1)), "theta": theta})
    titles = [axes.get_title("left") for axes in run.plot(["theta[399]", "mu"]).axes[::2]]
    assert titles == ["theta[399]", "mu"]
    overview, *rest = run.plot("theta").axes
    np.testing.assert_allclose(overview.lines[0].get_ydata(), np.arange(400), atol=1e-9)
    assert len(rest) == 16
