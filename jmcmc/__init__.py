"""Markov chain Monte Carlo on JAX: many chains, fast, with evidence for how much burn-in."""

from jmcmc import burnin, targets, testing, theory
from jmcmc._version import __version__ as __version__
from jmcmc.checkpoint.opening import open_draws
from jmcmc.comparison.chains import ManyChains, SingleChain
from jmcmc.comparison.compare import compare
from jmcmc.comparison.coupled import CoupledChains
from jmcmc.comparison.independent import IndependentChains
from jmcmc.comparison.mixing import mixing_bound
from jmcmc.diagnostics.rhat import nested_rhat
from jmcmc.errors import SamplingWarning
from jmcmc.finite import FiniteChain
from jmcmc.kernels.adaptive import AM, RAM
from jmcmc.kernels.componentwise import Componentwise
from jmcmc.kernels.compose import Cycle, Gibbs, Mixture
from jmcmc.kernels.crank_nicolson import CrankNicolson
from jmcmc.kernels.custom import Custom
from jmcmc.kernels.discrete import Discrete
from jmcmc.kernels.hastings import Independence, Metropolis, MetropolisHastings
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.mala import MALA
from jmcmc.kernels.nuts import NUTS
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.kernels.slice import Slice
from jmcmc.kernels.tempered import Tempered
from jmcmc.kernels.transition import Conditional, Transition
from jmcmc.model.adapters.black_box import black_box
from jmcmc.model.adapters.numpyro_model import from_numpyro
from jmcmc.model.adapters.pymc_model import from_pymc
from jmcmc.model.constraints import (
    interval,
    ordered,
    positive,
    positive_ordered,
    simplex,
    sum_to_zero,
)
from jmcmc.model.directions import circular, unit_vector
from jmcmc.model.matrices import correlation, correlation_cholesky, covariance
from jmcmc.model.starts import PerChain
from jmcmc.results.run import Run
from jmcmc.runners.pure import run_chain, run_chains
from jmcmc.sample import sample
from jmcmc.sample_each import sample_each

__all__ = [
    "AM",
    "HMC",
    "MALA",
    "NUTS",
    "RAM",
    "Componentwise",
    "Conditional",
    "CoupledChains",
    "CrankNicolson",
    "Custom",
    "Cycle",
    "Discrete",
    "FiniteChain",
    "Gibbs",
    "Independence",
    "IndependentChains",
    "ManyChains",
    "Metropolis",
    "MetropolisHastings",
    "Mixture",
    "PerChain",
    "RandomWalk",
    "Run",
    "SamplingWarning",
    "SingleChain",
    "Slice",
    "Tempered",
    "Transition",
    "black_box",
    "burnin",
    "circular",
    "compare",
    "correlation",
    "correlation_cholesky",
    "covariance",
    "from_numpyro",
    "from_pymc",
    "interval",
    "mixing_bound",
    "nested_rhat",
    "open_draws",
    "ordered",
    "positive",
    "positive_ordered",
    "run_chain",
    "run_chains",
    "sample",
    "sample_each",
    "simplex",
    "sum_to_zero",
    "targets",
    "testing",
    "theory",
    "unit_vector",
]
