"""Data arrives as the user gave it, or the loss is named."""

import threading
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmcmc
from jmcmc.model import losses
from jmcmc.model.data import Data
from jmcmc.tracing.traced import trace
from tests.checks import assert_mean, compiling_nothing

pytestmark = pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")

MASKED = np.ma.masked_values([1.0, 2, -99, 3], -99)
DAYS = 2459000 + np.array([0.10, 0.11, 0.12])


def walk(logdensity, scale=1.4, **arguments):
    defaults = {"kernel": jmcmc.RandomWalk(scale), "chains": 64, "draws": 100, "seed": 0}
    return jmcmc.sample(logdensity, 0.0, **defaults | arguments)


def mean_of(x, y):
    return -jnp.sum((y - x) ** 2) / 2


def offset(x, days):
    return mean_of(x, jnp.asarray(days) - 2459000)


def lost(logdensity, given=None):
    """What a density's data loses on its way into JAX; with no data, what it closes over."""
    if given is None:
        constants = trace(logdensity, np.float32(0)).own_constants
        return list(losses.among_constants(logdensity, constants).values())
    data = Data(given)
    data.trace(lambda data, x: logdensity(x, data), np.float32(0))
    return list(data.losses.values())


def boxed(read):
    """A normal mean of the values that ``read`` takes from the data."""
    return jmcmc.black_box(
        lambda x, data: -((np.asanyarray(read(data)) - x[:, None]) ** 2).sum(1) / 2, vectorized=True
    )


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"logdensity": mean_of, "data": MASKED}, "data"),
        ({"logdensity": lambda x, d: mean_of(x, d["y"]), "data": {"y": MASKED}}, r"data\['y'\]"),
        (
            {"logdensity": lambda x, d: -(x**2), "data": MASKED, "derived": lambda x, d: {"d": d}},
            "data",
        ),
    ],
)
def test_a_mask_is_refused_by_name(arguments, name):
    with pytest.raises(ValueError, match=f"{name} is a masked array.* 1 values under its mask"):
        walk(**arguments)


def test_a_masked_start_is_refused():
    with pytest.raises(ValueError, match="init is a masked array"):
        jmcmc.sample(lambda x: -jnp.sum(x**2), MASKED)


def test_a_mask_that_hides_nothing_or_is_never_read_is_no_fault():
    data = {"y": np.ma.masked_values([1.0, 2, 3], -99), "unread": MASKED, "days": DAYS}
    assert lost(lambda x, data: mean_of(x, data["y"]), data) == []
    np.testing.assert_array_equal(Data(data).trace(lambda data: data["y"])(), [1, 2, 3])


def test_a_mask_that_a_closure_or_an_object_drops_is_named():
    (loss,) = lost(lambda x: mean_of(x, jnp.array(MASKED)))
    assert loss.message.startswith("MASKED is a masked array")
    (loss,) = lost(lambda x, own: mean_of(x, jnp.array(own.days)), Survey(MASKED))
    assert loss.message.startswith("data.days is a masked array")
    assert lost(lambda x: mean_of(x, MASKED.compressed())) == []


TABLE = pd.DataFrame({"day": DAYS, "count": [1, 2, 3], "site": list("abc")})
DESIGN = np.column_stack([np.linspace(-1e7, 1e7, 20), 2459000 + np.linspace(0, 0.1, 20)])
SECONDS = 1_700_000_000 + np.arange(3)


@pytest.mark.parametrize(
    ("logdensity", "data", "name"),
    [
        (lambda x, y: mean_of(x, y - 2459000), DAYS, "data"),
        (lambda x, y: mean_of(x, y - 2459000), list(DAYS), "data"),
        (lambda x, y: mean_of(x, y["day"] - 2459000), TABLE, "data['day']"),
        (lambda x, y: mean_of(x, y[:3, 1] - 2459000), DESIGN, "column 1 of data"),
        (lambda x, y: mean_of(x, y - 1.7e9), SECONDS, "data"),
        (lambda x, y: mean_of(x, y), np.array([1e-50, 2e-50, 3e-50]), "data"),
        (lambda x: mean_of(x, jnp.asarray(DAYS) - 2459000), None, "DAYS"),
        (lambda x: mean_of(x, jnp.asarray(TABLE["day"].values) - 2459000), None, "TABLE['day']"),
    ],
)
def test_digits_that_float32_loses_are_named(logdensity, data, name):
    (loss,) = lost(logdensity, data)
    assert loss.message.startswith(f"float32 cannot hold {name}:")
    assert "float64" in loss.message
    assert loss.grave


def draw_offset(x, key):
    return jnp.mean(jnp.asarray(DAYS) - 2459000) + jax.random.normal(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"logdensity": offset, "data": DAYS}, "data"),
        ({"logdensity": lambda x: offset(x, DAYS)}, "DAYS"),
        ({"logdensity": None, "kernel": jmcmc.Conditional(draw_offset)}, "DAYS"),
    ],
    ids=["data", "closure", "conditional"],
)
def test_lost_digits_reach_the_run_and_overturn_its_verdict(arguments, name):
    run = walk(**arguments, precision="float32")
    (warning,) = run.warnings
    assert warning.startswith(f"float32 cannot hold {name}:")
    assert run.converged is False


def test_float64_or_an_earlier_shift_loses_nothing():
    assert lost(lambda x: mean_of(x, DAYS - 2459000)) == []
    assert lost(lambda x, y: mean_of(x, y - y[0]), SECONDS) == []
    with jax.enable_x64(True):
        assert lost(offset, DAYS) == []
        np.testing.assert_array_equal(Data(DAYS).trace(lambda days: days)(), DAYS)


@pytest.mark.slow
def test_compare_names_lost_digits_too():
    strategies = {"one": jmcmc.SingleChain(10)}
    arguments = {"kernel": jmcmc.RandomWalk(1.4), "budget": 100, "replicates": 2, "truth": 0.0}
    result = jmcmc.compare(
        offset, 0.0, data=DAYS, strategies=strategies, precision="float32", **arguments
    )
    assert result.warnings[0].startswith("float32 cannot hold data")


@pytest.mark.slow
@given(st.floats(-30, 30), st.floats(-9, 3), st.integers(5, 5000))
def test_the_warning_follows_the_ratio_of_spread_to_size(log_size, log_ratio, count):
    values = 10**log_size * (1 + 10**log_ratio * np.random.default_rng(0).normal(size=count))
    loss = losses.rounding("y", values, values.astype(np.float32))
    # float32 rounds by 2 to 6 parts in 1e8.
    if log_ratio > -3.5:
        assert loss is None
    elif log_ratio < -7.5:
        assert loss.grave


def test_what_jax_cannot_hold_is_named():
    with pytest.raises(KeyError, match=r"cannot compute with data\['wait'\]"):
        walk(
            lambda x, table: mean_of(x, table["wait"]),
            data=TABLE.assign(wait=pd.to_timedelta([1, 2, 3], "D")),
        )
    with pytest.raises(TypeError, match="cannot compute with data: data must hold real numbers"):
        walk(mean_of, data=np.array(["1", "2"]))
    with pytest.raises(ValueError, match="data holds integers too large"):
        walk(mean_of, data=np.array([2**40]), precision="float32")


@dataclass
class Survey:
    days: np.ndarray


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "read", "mean"),
    [
        (DAYS, lambda days: 100 * (days - 2459000), 11),
        (MASKED, lambda masked: masked, 2),
        (TABLE.set_index("site"), lambda table: table.loc[["a", "b", "c"], "count"], 2),
        (Survey(DAYS), lambda survey: 100 * (survey.days - 2459000), 11),
        ({1: [1, 2, 3], "ragged": [[1], [2, 3]], "big": 2**70}, lambda data: data[1], 2),
    ],
    ids=["float64", "mask", "pandas", "class", "no pytree"],
)
def test_a_black_box_gets_the_very_object(data, read, mean, tmp_path):
    seen = set()
    box = boxed(lambda given: seen.add(id(given)) or read(given))
    run = walk(box, data=data, checkpoint=tmp_path)
    assert seen == {id(data)}
    assert run.warnings == []
    assert_mean(run, mean)


@pytest.mark.slow
@pytest.mark.parametrize("part", [lambda data: data, lambda data: {"days": data["days"]}])
def test_a_black_box_inside_a_jax_density_gets_it_too(part):
    box = boxed(lambda data: 100 * (data["days"] - 2459000))
    prior = lambda x, data: -((x - data["centre"]) ** 2) / 2
    data = {"days": DAYS, "centre": 3.0, "mask": MASKED}
    run = walk(lambda x, data: prior(x, data) + box(x, part(data)), data=data)
    assert run.warnings == []
    assert_mean(run, (3 + 33) / 4)


@pytest.mark.parametrize("data", [[1.0, 2, 3], pd.Series([1.0, 2, 3])])
def test_a_black_box_that_is_written_for_arrays_still_takes_a_list(data):
    box = jmcmc.black_box(lambda x, y: -((y[:, None] - x) ** 2).sum(0) / 2, vectorized=True)
    assert_mean(walk(box, data=data), 2)


def test_another_black_box_with_other_data_compiles_nothing():
    walk(boxed(lambda y: y), data=np.zeros(3))
    with compiling_nothing():
        assert_mean(walk(boxed(lambda y: y[:3] + 1), data=np.arange(50.0)), 2)


@pytest.mark.slow
def test_a_run_is_not_extended_on_edited_data():
    y, days = np.zeros(3), np.full(3, 2459000.0)
    run, copied = walk(boxed(lambda y: y), data=y), walk(offset, data=days)
    y += 5
    days += 5
    with pytest.raises(ValueError, match=r"data has been edited.*was \[0, 0, 0\]"):
        run.extend(10)
    assert_mean(copied.extend(100), 0)


@pytest.mark.parametrize("same_box", [True, False])
def test_each_thread_sees_only_its_own_error(same_box):
    sound_began, failed, outcomes = threading.Event(), threading.Event(), {}

    def logdensity(x, fails):
        if fails:
            assert sound_began.wait(60)
            failed.set()
            raise ZeroDivisionError("no solution")
        sound_began.set()
        assert failed.wait(60)
        return -(x**2) / 2

    def run(box, fails):
        try:
            outcomes[fails] = walk(box, 2.4, data=fails)
        except ZeroDivisionError as error:
            outcomes[fails] = error

    boxes = [jmcmc.black_box(logdensity, vectorized=True) for _ in range(2)]
    threads = [
        threading.Thread(target=run, args=(boxes[fails and not same_box], fails))
        for fails in (False, True)
    ]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert isinstance(outcomes[True], ZeroDivisionError)
    assert outcomes[False].warnings == []
    assert_mean(outcomes[False], 0)
