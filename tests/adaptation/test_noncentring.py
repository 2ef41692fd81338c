"""The non-centring's map against autodiff, and its fit against the exact conditional law."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jmcmc
from benchmarks import hierarchies
from jmcmc.adaptation.funnels import scales
from jmcmc.adaptation.funnels.fitting import Search
from jmcmc.adaptation.linearising import Linearising
from jmcmc.adaptation.noncentring import Layer, NonCentring, Scale
from jmcmc.checkpoint import codec
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

SIZE = 9


def arbitrary(seed):
    """Three scales in an ordered vector, and two layers over shuffled columns."""
    rng = np.random.default_rng(seed)
    columns, is_positive = (3 + rng.permutation(6)).tolist(), bool(seed % 2)

    def layer(children, parents, terms, is_dense):
        shape = len(terms), len(children)
        basis = np.eye(len(children)) + 0.3 * rng.normal(size=shape[1:] * 2) if is_dense else None
        responses = [None, *rng.normal(size=(*shape, len(parents)))[1:]]
        return Layer(
            *(children, parents, terms, rng.normal(size=shape[1]), rng.normal(size=len(parents))),
            *(rng.uniform(0.2, 2, shape), rng.normal(size=shape), responses, basis),
            np.linalg.inv(basis) if is_dense else None,
        )

    return NonCentring(
        tuple(Scale(column, 0, is_positive) for column in range(3)),
        SIZE,
        "",
        np.array([2.0, -1.0, 1.0]),
        rng.normal(size=3),
        (
            layer(columns[1:3], columns[:1], (0, 1), True),
            layer(columns[3:], columns[:3], (0, 2, 3), False),
        ),
        () if is_positive else (Scale(2, 0),),
        (
            Linearising(columns[:2], False, rng.uniform(0.1, 1, 2)),
            Linearising(columns[2:5], True, rng.uniform(0.1, 1, 3)),
        ),
    )


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**16))
def test_the_map_its_jacobian_and_its_gradients_agree_with_autodiff(seed):
    transform, rng = arbitrary(seed), np.random.default_rng(seed)
    white, slope = 0.5 * rng.normal(size=(2, SIZE))

    def white_density(white):
        mapped = transform.at_white(white)
        return slope @ mapped.free + mapped.log_jacobian

    with jax.enable_x64(True):
        both = lambda w: (
            jax.jacfwd(lambda w: transform.at_white(w).free)(w),
            jax.grad(white_density)(w),
        )
        jacobian, gradient = jax.device_get(jax.jit(both)(white))
    mapped = transform.at_white(white)
    assert_allclose(transform.at_free(mapped.free).white, white, atol=1e-8)
    assert_allclose(mapped.log_jacobian + transform.log_determinant, np.linalg.slogdet(jacobian)[1])
    assert_allclose(mapped.white_gradient(slope), gradient, rtol=1e-7, atol=1e-9)
    assert_allclose(mapped.free_gradient(gradient), slope, rtol=1e-6, atol=1e-8)


def test_a_checkpoint_keeps_it():
    transform = arbitrary(2)
    restored = codec.rebuilt(NonCentring(), codec.from_bytes(codec.to_bytes(transform)))
    assert jax.tree.structure(restored) == jax.tree.structure(transform)
    jax.tree.map(np.testing.assert_array_equal, restored, transform)


def searched(logdensity, draws, constraints=None):
    """The non-centring that is found from these positions, and the density in the free space."""
    layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], draws), constraints)
    density = jax.jit(jax.vmap(Target.of(logdensity, layout, None).with_gradient))
    evaluate = lambda rows: jax.device_get(density(Point(rows)))
    real = layout.flatten(draws).real
    search = Search(layout, real, evaluate(real)[1], has_arrived=True)
    return search.improve(NonCentring(), NonCentring(), evaluate, 0), evaluate


def normal_groups(rng, count, groups):
    """Near the prior, and so far from converged."""
    mu, tau = rng.normal(size=(count, 1)), np.exp(rng.normal(size=(count, 1)))
    theta = mu + tau * rng.normal(size=(count, groups))
    return {"mu": mu[:, 0], "tau": tau[:, 0], "theta": theta}


@pytest.mark.slow
@pytest.mark.parametrize(("power", "role"), [(1, "an sd"), (2, "a variance"), (-2, "a precision")])
def test_normal_groups_become_standard_normal_far_down_the_neck(power, role, x64):
    model, draws = hierarchies.eight_schools(power), normal_groups(np.random.default_rng(0), 600, 8)
    found, evaluate = searched(
        model.logdensity, draws | {"tau": draws["tau"] ** power}, model.constraints
    )
    assert found.summary.endswith(f"theta by tau ({role}).")
    white = np.random.default_rng(1).normal(size=(20, 10))
    white[:, 1] = power * np.linspace(-9, 3, 20)
    mapped, children = found.at_white(white), list(found.layers[0].children)
    gradient = mapped.white_gradient(evaluate(mapped.free)[1])
    assert_allclose(gradient[:, children], -white[:, children], atol=1e-4)


@pytest.mark.slow
def test_hundreds_of_groups_take_arrays_of_their_own_size(x64):
    model, rng = hierarchies.many_groups(300), np.random.default_rng(0)
    mu, tau = rng.normal(1, 0.1, (400, 1)), rng.lognormal(-3, 0.7, (400, 1))
    draws = {"mu": mu[:, 0], "tau": tau[:, 0], "theta": rng.normal(mu, tau, (400, 300))}
    found, _ = searched(model.logdensity, draws, model.constraints)
    assert len(found.layers[0].children) == 300
    assert sum(array.size for array in jax.tree.leaves(found)) < 8 * 300


@pytest.mark.slow
def test_the_entries_of_an_ordered_vector_serve_as_scales(x64):
    def logdensity(p):
        first, second = (
            hierarchies.normal(p[k], 0, jnp.exp(s)) for k, s in zip("ab", p["s"], strict=True)
        )
        return first + second + hierarchies.normal(p["s"], np.array([-3, 3]), 1)

    rng = np.random.default_rng(0)
    logs = np.sort(rng.normal([-3, 3], 1, (600, 2)))
    a, b = np.exp(logs).T[..., None] * rng.normal(size=(2, 600, 6))
    found, evaluate = searched(logdensity, {"a": a, "b": b, "s": logs}, {"s": jmcmc.ordered})
    white = np.c_[rng.normal(size=(10, 12)), np.full(10, 2.0), np.linspace(0, 2.5, 10)]
    mapped = found.at_white(white)
    assert_allclose(
        mapped.white_gradient(evaluate(mapped.free)[1])[:, :12], -white[:, :12], atol=1e-5
    )


def test_a_normal_has_no_suspects_and_costs_no_evaluation(x64):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(12, 12))
    white = rng.normal(size=(640, 12))
    layout, rows = Layout.of(np.zeros(12)), (white @ factor.T, -white @ np.linalg.inv(factor))
    assert (
        Search(layout, *rows, has_arrived=True).improve(NonCentring(), NonCentring(), None, 0)
        is None
    )


def test_earlier_scales_stay_suspects_and_their_children_crowd_out_no_other():
    """Forty children follow the scale in column 0, and column 1 is a weaker scale of the rest."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 63))
    values[:, 3:43] = values[:, :1] + 0.1 * values[:, 3:43]
    slopes = np.c_[
        np.zeros((1000, 3)), values[:, :1].repeat(40, 1), values[:, 1:2].repeat(20, 1) / 2
    ]
    gradient = rng.normal(size=values.shape) * np.exp(-slopes)
    assert 1 not in scales.suspects(values, gradient, (), NonCentring())
    layer = Layer(tuple(range(3, 43)), (), (), *[None] * 7)
    earlier = NonCentring((Scale(0, 0), Scale(2, 2)), layers=(layer,))
    assert scales.suspects(values, gradient, (), earlier)[:3] == [0, 2, 1]


@pytest.mark.slow
def test_a_positive_scale_is_tried_though_noise_crowds_it_out(monkeypatch, x64):
    model, draws = hierarchies.eight_schools(), normal_groups(np.random.default_rng(0), 600, 8)
    monkeypatch.setattr(scales, "suspects", lambda *_: [0, 2, 3])
    found, _ = searched(model.logdensity, draws, model.constraints)
    assert found.summary.endswith("theta by tau (an sd).")


def test_only_small_positive_arrays_join_the_suspects(x64):
    sizes = {"a": 2, "b": 2, "c": 9, "d": 3}
    rules = {"b": jmcmc.interval(0, 2), "c": jmcmc.positive, "d": jmcmc.positive}
    layout = Layout.of({name: np.ones(size) for name, size in sizes.items()}, rules)
    assert scales.companions(layout, [0], ()) == [13, 14, 15]
    assert scales.companions(layout, [14], (15,)) == [13]
    assert scales.companions(layout, [], ()) == []


@pytest.mark.parametrize(
    ("slowness", "measurements", "is_probed"), [(5, 0, True), (5, 1, False), (7, 1, True)]
)
def test_a_repaired_scale_is_probed_again_only_if_it_is_still_slow(
    slowness, measurements, is_probed, x64
):
    class ProbedError(Exception):
        pass

    def evaluate(_):
        raise ProbedError

    real = np.random.default_rng(0).normal(size=(1000, 3))
    # It has a scale and no layer, so the rows are their own white values.
    known = NonCentring((Scale(0, 0),), 3, powers=np.array([2.0]))
    gradient = -real * [(slowness - 1) ** 0.5 / real[:, 0].var(), 1, 1]
    search = Search(Layout.of(np.zeros(3)), real, gradient, has_arrived=True)
    with pytest.raises(ProbedError) if is_probed else nullcontext():
        assert search.improve(known, known, evaluate, measurements) is None
