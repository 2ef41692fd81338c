"""Markov chain Monte Carlo on JAX."""

from jmcmc.errors import SamplingWarning
from jmcmc.kernels.adaptive import AM, RAM
from jmcmc.kernels.componentwise import Componentwise
from jmcmc.kernels.compose import Cycle, Gibbs, Mixture
from jmcmc.kernels.discrete import Discrete
from jmcmc.kernels.hastings import Independence, Metropolis, MetropolisHastings
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.kernels.transition import Conditional, Transition
from jmcmc.model.constraints import interval, ordered, positive, simplex
from jmcmc.runners.chains import run_chain, run_chains
