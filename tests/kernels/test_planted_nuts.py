"""The battery's check of invariance must fail each mistake in building NUTS's tree."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmcmc import NUTS
from jmcmc.kernels.settings import pytree_of
from jmcmc.model.arrays import select
from tests.kernels.battery import KERNELS, Trial

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.errors.SamplingWarning"), pytest.mark.slow]

BUGS = [
    "always forwards",
    "the new half always taken",
    "the new half weighed against the start alone",
    "a leaf drawn uniformly, not by weight",
    "the last leaf always drawn",
    "inner U-turns unchecked",
    "a half that turned is not dropped",
    "the ends not swapped on reversing",
]


@pytree_of("step_size", "metric", "planted")
@dataclass(frozen=True, eq=False)
class FaultyNUTS(NUTS):
    """The real substeps, with the tree spoilt between them.

    ``planted`` has a flag for each of BUGS. It is traced, so one program serves them all.
    """

    planted: Any = None

    def transition(self, target, state, noise):
        begin, proceed, is_done, finish = self.substeps(target)

        def spoil(bug, tree, **fields):
            planted = self.planted[BUGS.index(bug)]
            return select(planted, tree._replace(**fields), tree)

        def grow(tree):
            drawn = tree.leaf_uniform * (tree.leaf + 1) < 1
            uniform = jnp.where(drawn, 0, jnp.ones_like(tree.leaf_uniform))
            tree = spoil("a leaf drawn uniformly, not by weight", tree, leaf_uniform=uniform)
            tree = spoil("the last leaf always drawn", tree, leaf_uniform=0 * uniform)
            tree = spoil(
                "inner U-turns unchecked", tree, first_momenta=jnp.nan * tree.first_momenta
            )
            built = tree.built._replace(log_weight=jnp.zeros_like(tree.built.log_weight))
            tree = spoil("the new half weighed against the start alone", tree, built=built)
            after = proceed(state, tree)
            reversed_ = after.forwards[after.depth] != tree.forwards[tree.depth]
            ends = after.edge, after.far_edge
            edge, far_edge = select(reversed_, ends[::-1], ends)
            return spoil("the ends not swapped on reversing", after, edge=edge, far_edge=far_edge)

        tree = begin(state, noise)
        tree = spoil("always forwards", tree, forwards=jnp.ones_like(tree.forwards))
        certain = tree.merge_log_uniforms - jnp.inf
        tree = spoil("the new half always taken", tree, merge_log_uniforms=certain)
        tree = jax.lax.while_loop(lambda tree: ~is_done(tree), grow, tree)

        built, half = tree.built, tree.half
        taken = tree.merge_log_uniforms[tree.depth] < half.log_weight - built.log_weight
        built = built._replace(
            candidate=select(taken & ~tree.outside, half.candidate, built.candidate)
        )
        return finish(state, spoil("a half that turned is not dropped", tree, built=built))


def faulty(bug):
    return FaultyNUTS(**vars(KERNELS["NUTS"][1]), planted=np.array([bug == name for name in BUGS]))


@pytest.fixture(scope="module")
def trial():
    return Trial("NUTS", kernel=faulty(None))


def test_with_no_bug_planted_it_passes(trial):
    trial.check_invariance()


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_fails(bug, trial, monkeypatch):
    monkeypatch.setattr(trial, "kernel", faulty(bug))
    with pytest.raises(AssertionError, match="does not leave the target invariant"):
        trial.check_invariance()
