"""What the tables of PyMC's and NumPyro's models share."""

import numpy as np
from scipy import stats

import jmcmc
from jmcmc.model.data import Data
from jmcmc.results.prediction import Fitted

DRAWS = 600
X = np.array([-1.0, 0.3, 1.2])
GROUP = np.array([1, 0, 1])
REAL, POSITIVE, SHARE = (
    np.array([-0.4, 0.9, 2.1]),
    np.array([0.3, 1.4, 2.5]),
    np.array([0.2, 0.5, 0.9]),
)
COUNTS, FLAGS = np.array([0, 2, 1]), np.array([0, 1, 1])
# Far enough apart that a draw for the wrong one shows.
POSITIONS = {"b": np.array([[0.4, -0.7], [-0.9, 1.1]]), "s": np.array([0.7, 2.4])}


def position(number):
    return {name: values[number] for name, values in POSITIONS.items()}


def posterior():
    """One chain, in which the two positions take turns."""
    return {name: np.resize(own, (1, 2 * DRAWS, *own.shape[1:])) for name, own in POSITIONS.items()}


def predictions(model, **arguments):
    """With no sampler, whose compiling would be most of a table's time."""
    fitted = model.with_current_sites(lambda own: Fitted(own, Data(None)))
    return jmcmc.Run(draws=posterior(), seed=0, _fitted=fitted).predict(**arguments).predictions


def assert_same_law(ours, theirs):
    """Each element at each position, and the sums of neighbours, which show their dependence.

    Some 1,000 such tests have one false alarm in 1,000 runs.
    """
    assert ours.shape == theirs.shape and ours.dtype.kind == theirs.dtype.kind
    for turn in range(2):
        own, other = (np.asarray(a)[0, turn::2].reshape(DRAWS, -1) for a in (ours, theirs))
        own, other = (np.hstack([a, a + np.roll(a, 1, 1)]).round(9) for a in (own, other))
        assert stats.ks_2samp(own, other, method="asymp").pvalue.min() > 1e-6
