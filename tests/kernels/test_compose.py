"""Gibbs, Cycle and Mixture: what each member sees, reports and costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc import (
    HMC,
    MALA,
    NUTS,
    Conditional,
    Cycle,
    Discrete,
    Gibbs,
    Metropolis,
    Mixture,
    RandomWalk,
    Transition,
)
from tests.kernels.steps import constant_noise, one_step, quick, traced_step

START = {"a": 0.0, "b": 0.0, "c": 0.0}
WALK, EXACT = RandomWalk(1.0), Conditional(lambda position, key: 1.0)


def normal(position):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "densities", "gradients"),
    [
        (WALK, 1, 0),
        (jmcmc.Independence(lambda key: START, normal), 1, 0),
        (jmcmc.Componentwise(), 3, 0),
        (MALA(), 1, 1),
        (HMC(0.1, 5), 5, 5),
        (NUTS(0.01, max_depth=3), 7, 7),
        # Metropolis steps hand a current density on.
        (Gibbs({"a": WALK, "b": WALK, "c": WALK}), 3, 0),
        # Exact draws need none; one refresh follows the last of them.
        (Gibbs({"a": EXACT, "b": EXACT, "c": EXACT}), 1, 0),
        (Gibbs({"a": EXACT, "b": EXACT, "c": WALK}), 2, 0),
        (Cycle(Gibbs({"a": EXACT}), Gibbs({"b": Discrete([0, 1, 2]), "c": WALK})), 4, 0),
        # A gradient is stale after any other move, and its refresh brings the density with it.
        (Gibbs({"a": EXACT, ("b", "c"): MALA()}), 2, 2),
        (Gibbs({("a", "b", "c"): MALA()}), 1, 1),
        (Mixture([WALK, HMC(0.1, 5)], [3, 1]), 1, 0),
    ],
)
def test_the_density_is_evaluated_when_needed_and_no_more_often(kernel, densities, gradients):
    calls = []

    def counted(position):
        jax.debug.callback(lambda value: calls.append(value), sum(position.values()))
        return normal(position)

    state = jax.eval_shape(kernel.bind(normal).init, START)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)
    bound = kernel.bind(counted)
    step = lambda state: bound.transition(state, constant_noise(bound, state))
    after, counts = jax.device_get(quick(step)(state))
    jax.effects_barrier()
    assert (len(calls), counts.density_evals, counts.gradient_evals) == (
        *2 * [densities],
        gradients,
    )
    assert after.logdensity == pytest.approx(-0.5 * sum(v**2 for v in after.position.values()))


def test_blocks_run_in_the_order_given_and_see_the_latest_values_and_the_data():
    kernel = Gibbs(
        {
            "sigma": Conditional(lambda p, key, data: p["sigma"] + data),
            ("n", "inner.v"): Conditional(
                lambda p, key, data: (p["n"] + 1, p["sigma"] + np.array([1, 2]))
            ),
            "inner.u": Conditional(lambda p, key, data: p["inner"]["v"].sum() + p["n"]),
        }
    )
    start = {"sigma": 1.0, "n": 4, "inner": {"u": 0, "v": np.zeros(2)}}
    state, _ = one_step(kernel.bind(None, data=2.0, constraints={"sigma": jmcmc.positive}), start)
    assert_allclose(np.hstack(jax.tree.leaves(state.position)), [14, 4, 5, 5, 3], rtol=1e-6)
    assert (state.position["n"].dtype, state.position["inner"]["u"].dtype) == ("int32", "float32")


def test_each_block_has_its_own_stats():
    kernel = Gibbs({"a": RandomWalk(2.0), "b": Cycle(EXACT, RandomWalk(4.0)), "c": MALA(1e3)})
    stats = one_step(kernel.bind(normal), START)[0].stats
    rates = {name: value for name, value in stats.items() if name.endswith("acceptance_rate")}
    a, b = np.exp(-0.5), np.exp(-4)
    assert rates == pytest.approx(
        {
            "a.acceptance_rate": a,
            "b.0.acceptance_rate": 1,
            "b.1.acceptance_rate": b,
            "b.acceptance_rate": (1 + b) / 2,
            "c.acceptance_rate": 0,
            "acceptance_rate": (a + (1 + b) / 2) / 3,
        }
    )
    assert stats["diverging"] and stats["c.diverging"] and stats["c.step_size"] == 1e3


def adds(amount):
    return Transition(lambda x, key: x + amount)


def over_all_choices(kernel, start):
    def step(uniform):
        state = kernel.init(start)
        return kernel.transition(state, (uniform, constant_noise(kernel, state)[1]))[0]

    return jax.device_get(quick(jax.vmap(step))((np.arange(600, dtype=np.float32) + 0.5) / 600))


def test_a_mixture_chooses_in_proportion_to_its_weights():
    kernel = Mixture([adds(0), adds(1), adds(2), adds(3), adds(4)], [0, 1, 0, 5, 0])
    chosen = over_all_choices(kernel.bind(None), 0).position
    assert np.bincount(chosen).tolist() == [0, 100, 0, 500]


def test_a_random_scan_updates_one_block_chosen_uniformly():
    states = over_all_choices(Gibbs(dict.fromkeys(START, EXACT), "random").bind(normal), START)
    assert [values.sum() for values in states.position.values()] == [200, 200, 200]
    assert np.all(states.logdensity == -0.5)


def test_a_proposal_sees_its_own_block():
    seen = []

    def propose(block, key):
        seen.append(jax.tree.map(jnp.shape, block))
        return block

    kernel = Gibbs({("c", "a"): Metropolis(propose), "b": Metropolis(propose)})
    traced_step(kernel.bind(normal), START | {"b": np.zeros(3)})
    assert seen == [{"a": (), "c": ()}, (3,)]
