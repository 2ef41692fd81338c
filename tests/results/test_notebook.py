"""Results in a real notebook kernel."""

import nbformat
import pytest
from nbclient import NotebookClient

SETUP = """
import jax, jmcmc, numpy as np
from jmcmc.coupling.bound import MixingBound
run = jmcmc.Run(draws={"<b>$a$": np.random.default_rng(0).normal(size=(4, 30))}, converged=True)
result = jmcmc.compare(
    None, 1.0, kernel=jmcmc.Transition(lambda x, key: jax.random.normal(key)),
    strategies={"<i>$s$": jmcmc.SingleChain(0)}, budget=100, replicates=4, truth=0, progress=False,
)
bound = MixingBound(np.arange(12.0, 40), lag=10)
"""
FIGURES = {
    "run.plot()": 1,
    "result.plot()": 1,
    "bound.plot()": 1,
    "figure = run.plot()": 1,
    "run.plot()\nbound.plot()": 2,
    "display(bound.plot())": 1,
    "run.report('run.html')": 0,
    "%matplotlib inline\nimport matplotlib.pyplot as plt\nrun.plot()": 1,
    "bound.plot()\nplt.show()": 1,
}


@pytest.mark.slow
def test_each_plot_shows_once_and_names_stay_text(tmp_path):
    sources = [SETUP, "run", "result", *FIGURES]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    _, run, result, *plots = [[out.get("data", {}) for out in c.outputs] for c in notebook.cells]
    images = [sum("image/png" in output for output in outputs) for outputs in plots]
    assert images == list(FIGURES.values())
    for (output,), name in ((run, "&lt;b&gt;$a$"), (result, "&lt;i&gt;$s$")):
        html = output["text/html"]
        assert name in html and "mathjax_ignore" in html and "<table" in html
        assert "<b>" not in html and "<i>" not in html
