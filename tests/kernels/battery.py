"""Every kernel, and the one compiled program on which all its checks are run."""

from functools import cache, cached_property

import jax
import numpy as np

import jmcmc
from jmcmc import (
    AM,
    HMC,
    MALA,
    NUTS,
    RAM,
    Componentwise,
    Conditional,
    CrankNicolson,
    Custom,
    Cycle,
    Discrete,
    Gibbs,
    Independence,
    Metropolis,
    MetropolisHastings,
    Mixture,
    RandomWalk,
    Slice,
    Tempered,
    Transition,
    testing,
)
from tests.kernels import models
from tests.kernels.crude import CrudeHMC, ShorteningHMC, ShorteningNUTS
from tests.kernels.models import CONSTRAINED, MIXED, SMOOTH

CHAINS, STEPS, BATCHES = 2048, 10, 8
LEARNERS, LEARNING_STEPS = 128, 8000

DENSE = np.array([[0.3, 0.1, 0.0], [0.1, 1.0, 0.5], [0.0, 0.5, 1.5]])
LOW_RANK = {
    "scale": np.array([0.5, 1.0, 1.0]),
    "basis": np.array([[0.0], [0.6], [0.8]]),
    "stretch": np.array([1.5]),
}
TAU = Conditional(models.tau_given_the_rest)
K = Metropolis(models.neighbour)
ON = Discrete([False, True])

# A new kernel is one more line. Steps are large, so that the accept step has work to do.
KERNELS = {
    "random walk": (SMOOTH, RandomWalk(covariance=DENSE)),
    "uniform walk, constraints": (CONSTRAINED, RandomWalk(1.2, increment="uniform")),
    "RAM and AM": (SMOOTH, Cycle(RandomWalk(adaptation=RAM()), RandomWalk(adaptation=AM()))),
    "Componentwise": (SMOOTH, Componentwise({"tau": 1.0, "x": 2.0})),
    "Metropolis": (SMOOTH, Metropolis(models.nudge)),
    "MetropolisHastings": (SMOOTH, MetropolisHastings(models.rescale, models.rescale_log_q)),
    "Independence": (SMOOTH, Independence(models.broad_draw, models.broad_log_q)),
    "Transition": (SMOOTH, Transition(models.exact_or_nan)),
    "Custom": (SMOOTH, Custom(models.Carried.at, models.Carried.exact_or_nan)),
    "MALA": (SMOOTH, MALA(1.0, metric=DENSE)),
    "HMC": (SMOOTH, HMC(0.7, metric=LOW_RANK)),
    "two-stage HMC": (
        SMOOTH,
        HMC(0.7, metric=DENSE, trajectory_length=2.0, integrator="two_stage"),
    ),
    "HMC, crude force": (SMOOTH, CrudeHMC(0.5, metric=DENSE, trajectory_length=1.5)),
    "HMC, crude force, low rank": (SMOOTH, CrudeHMC(0.5, metric=LOW_RANK, trajectory_length=1.5)),
    "NUTS": (SMOOTH, NUTS(0.6, max_depth=4, metric=np.diag(DENSE))),
    "non-centred HMC": (
        SMOOTH,
        ShorteningHMC(0.8, metric=DENSE, reparameterise=models.NONCENTRING),
    ),
    "linearised HMC": (SMOOTH, ShorteningHMC(0.8, metric=DENSE, reparameterise=models.LINEARISED)),
    "non-centred NUTS": (
        SMOOTH,
        ShorteningNUTS(0.8, 3, metric=DENSE, reparameterise=models.NONCENTRING),
    ),
    "CrankNicolson": (
        SMOOTH,
        CrankNicolson(1.0, centre=np.array([0.3, 0, -0.4]), covariance=DENSE),
    ),
    "Slice in Gibbs": (SMOOTH, Gibbs({"tau": RandomWalk(2.0), "x": Slice(0.7)})),
    # With the target as its reference, so that every rung starts from an exact draw.
    "Tempered": (
        SMOOTH,
        Tempered(MALA(0.9), draw=models.smooth_draw, log_q=SMOOTH.unbounded_logdensity, rungs=3),
    ),
    "Gibbs": (MIXED, Gibbs({"tau": TAU, "x": RandomWalk(1.5), "k": K, "on": ON})),
    "random scan": (MIXED, Gibbs({"tau": TAU, "x": RandomWalk(), "k": K, "on": ON}, "random")),
    "HMC in Gibbs": (SMOOTH, Gibbs({"tau": TAU, "x": HMC(1.3, 2)})),
    "NUTS in Gibbs": (SMOOTH, Gibbs({"tau": TAU, "x": NUTS(0.7, max_depth=3)})),
    "nested": (
        MIXED,
        Cycle(
            Gibbs({"k": Discrete(range(3)), "on": ON}),
            Mixture([Gibbs({"tau": TAU}), Gibbs({("x", "tau"): MALA(0.6)})], [1, 3]),
            Gibbs({"x": RandomWalk()}),
        ),
    ),
}


def copies(tree, count):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def last(path):
    return jax.tree.map(lambda leaf: leaf[:, -1], path)


def through_the_runner(kernel, states, seed):
    return jmcmc.run_chains(kernel, states, seed, draws=STEPS)


def with_given_noise(kernel, states, noise):
    def one_chain(state, noise):
        step = lambda state, noise: 2 * (kernel.transition(state, noise)[0],)
        return jax.lax.scan(step, state, noise)

    return jax.vmap(one_chain)(states, noise)


def numpy_noise(request, rng):
    shape = (CHAINS, STEPS, *request.shape)
    if request.kind == "key":
        return jax.random.wrap_key_data(rng.integers(2**32, size=(*shape, 2), dtype=np.uint32))
    if request.kind == "normal":
        return rng.standard_normal(shape, request.dtype)
    uniform = rng.random(shape, request.dtype) + np.finfo(request.dtype).tiny
    return np.log(uniform) if request.kind == "log_uniform" else uniform


@cache
def densities_of(logdensity):
    return jax.jit(jax.vmap(jax.vmap(logdensity)))


class Trial:
    """STEPS steps of CHAINS chains, for any settings of one kernel, any start and any data.

    Without ``runner``, the steps are a plain scan over noise from NumPy, which compiles in half
    the time. Chains that learn their own proposals do so first, and every run then uses those,
    frozen. ``kernel`` stands in for the one that is listed.
    """

    def __init__(self, name, dtype=np.float32, runner=False, kernel=None):
        self.model, listed = KERNELS[name]
        self.kernel = kernel or listed
        self.dtype, self.runner, self.traces = dtype, runner, 0
        # Only NUTS runs for long enough to repay optimising.
        options = {"xla_backend_optimization_level": int("NUTS" in name)}
        self._program = jax.jit(self._run, compiler_options=options)
        self.start = self.typed(self.model.far_start)
        self.bound = self._bind(self.kernel, dtype(-np.inf))
        self.state_shapes = jax.eval_shape(self.bound.init, self.start)
        self.adapts = any(
            getattr(one, "adaptation", None) for one in getattr(listed, "kernels", ())
        )

    def _bind(self, kernel, beyond):
        return kernel.bind(self.model.logdensity, data=beyond, constraints=self.model.constraints)

    def _run(self, kernel, positions, beyond, randomness, caches):
        self.traces += 1
        bound = self._bind(kernel, beyond)
        states = jax.vmap(bound.init)(positions)
        if self.adapts:
            states = states._replace(cache=caches)
        drive = through_the_runner if self.runner else with_given_noise
        final, kept = drive(bound, states, randomness)
        return kept[:3], final.cache if self.adapts else None

    def typed(self, tree):
        cast = lambda leaf: leaf.astype(self.dtype) if leaf.dtype.kind == "f" else leaf
        return jax.tree.map(lambda leaf: cast(np.asarray(leaf)), tree)

    def run(self, starts, rng, beyond=-np.inf, kernel=None):
        """The position, log density and stats after each step, shaped ``(chain, step, ...)``."""
        return self.run_with_caches(starts, rng, beyond, kernel)[0]

    def run_with_caches(self, starts, rng, beyond=-np.inf, kernel=None):
        if self.runner:
            randomness = rng.integers(2**32, size=2, dtype=np.uint32)
        else:
            requests = self.bound.noise(self.state_shapes)
            randomness = jax.tree.map(lambda request: numpy_noise(request, rng), requests)
        arguments = self.typed((kernel or self.kernel, starts, beyond))
        return jax.device_get(self._program(*arguments, randomness, self.learned))

    @cached_property
    def learned(self):
        """The caches of LEARNERS chains that adapted from the far start, repeated for CHAINS.

        They are independent of any later start, so each must leave the target exactly invariant.
        """
        if not self.adapts:
            return None
        state = jax.device_get(jax.jit(self.bound.init)(self.start))
        state = state._replace(tuning=jax.tree.map(np.ones_like, self.bound.tuning(state)))
        final, _ = jmcmc.run_chains(self.bound, copies(state, LEARNERS), 0, burn_in=LEARNING_STEPS)
        return jax.tree.map(
            lambda leaf: np.repeat(leaf, CHAINS // LEARNERS, 0), jax.device_get(final.cache)
        )

    def true_density(self, path):
        return np.asarray(densities_of(self.model.logdensity)(path))

    def check_invariance(self):
        """Pass the verdict of ``jmcmc.testing.check_invariance`` on this program's chains."""
        rng = np.random.default_rng(0)

        def paths(steps):
            starts = self.typed(self.model.draws(rng, CHAINS))
            if not steps:
                return jax.tree.map(lambda start: np.stack(3 * [start], 1), starts)
            ends = lambda start, later: np.stack([start, later[:, 0], later[:, -1]], 1)
            return jax.tree.map(ends, starts, self.run(starts, rng)[0])

        def simulate(steps):
            path = jax.tree.map(
                lambda *parts: np.concatenate(parts), *map(paths, [steps] * BATCHES)
            )
            density = self.true_density(path)
            return testing._batch(path, density, density[:, 0] != density[:, -1])

        testing._judge(simulate, STEPS)
