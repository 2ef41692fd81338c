from dataclasses import replace

import numpy as np
import pytest

from jmcmc.diagnostics.moments import Moments
from jmcmc.results.run import Run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def page(run, tmp_path):
    run.report(tmp_path / "report.html")
    return (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_verdict_leads_and_the_failing_parameter_follows(tmp_path):
    theta = np.random.default_rng(0).normal(size=(4, 20, 2500))
    theta[0, :, 2400] += 9
    warning = "float32 is too coarse for the spread of theta[2300]."
    run = Run(
        draws={"theta": theta},
        derived={"zero": np.zeros((4, 20, 20))},
        converged=False,
        warnings=[warning],
    )
    verdict, rest = page(run, tmp_path).split("Worst parameters")
    worst = rest.partition("</table>")[0]
    assert "Do not trust these draws" in verdict and warning in verdict
    assert worst.partition("<tbody>")[2].startswith("\n<tr><th>theta[2400]")
    assert "theta[2300]" in worst and "zero" not in worst
    html = run._repr_html_()
    assert "theta[2400]" in html and html.count("<tr>") <= 12
    assert "theta[2400]" in [axes.get_title("left") for axes in run.plot().axes]


def test_runs_without_draws_have_reports(tmp_path):
    moments = Moments.empty(4, 1).update(np.random.default_rng(0).normal(size=(4, 9, 1)))
    text = page(Run(moments=moments, moment_names=["<a>"], burn_in=7), tmp_path)
    assert "fixed at 7 steps" in text and "&lt;a&gt;" in text and "<img" not in text
    stopped = replace(Run(draws=np.empty((4, 0, 2))), complete=False)
    assert "interrupted" in page(stopped, tmp_path) and "interrupted" in stopped._repr_html_()
