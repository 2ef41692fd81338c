"""A statistical test that a kernel leaves its target unchanged."""

import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import SamplingWarning, some, whole_number
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.names import named_leaves, scalar_names
from jmcmc.tracing.settings import host_settings

__all__ = ["check_invariance"]

_FALSE_FAILURE_RATE = 1e-6
_STAGES = 7
_LATER_BATCHES = 4
_MOST_PRODUCTS = 64
_QUANTILES = np.concatenate([[0.002, 0.01], np.arange(1, 32) / 32, [0.99, 0.998]])


@host_settings()
def check_invariance(
    kernel: Any,
    logdensity: Callable[..., Array],
    exact_draw: Callable[[jax.Array], PyTree],
    *,
    constraints: PyTree = None,
    data: PyTree = None,
    steps: int = 10,
    chains: int = 8192,
    seed: int = 0,
) -> None:
    """Raise AssertionError unless chains started from the target still follow it.

    If the target is invariant, a chain is as likely to cross any fixed level upwards as
    downwards. That is an exact binomial test whatever the ties, tails or autocorrelation, and
    needs no reversibility. It is applied at 35 quantiles of each coordinate, each centred square,
    up to 64 centred products and the log density, after one step and after `steps`. A doubtful
    result is tried again on four times as many fresh chains (Gandy and Scott's sequential
    test), so that a correct kernel fails at most once in a million calls.

    Passing does not show that the kernel mixes. Give it steps large enough that some are
    rejected; nothing is tuned here.

    Args:
        kernel: a jmcmc kernel, bound or not; any object with `.init(position)` that is called
            as `(state, key) -> state`, with a `state.position`; or a plain function
            `(position, key) -> position`.
        logdensity: the target's log density, in the constrained space.
        exact_draw: `key -> position`, one exact draw from the target.
        constraints: as in `sample`; for a kernel that is not yet bound.
        data: passed as the last argument of `logdensity`.
        steps: transitions for each chain.
        chains: chains in the first stage. More chains find smaller errors.
        seed: fixes the outcome.

    >>> def shrink(x, key):
    ...     return 0.6 * x + 0.8 * jax.random.normal(key)
    >>> check_invariance(shrink, lambda x: -0.5 * x**2, jax.random.normal)
    """
    steps, chains = whole_number("steps", steps, 1), whole_number("chains", chains, 100)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    for name, function in {"logdensity": logdensity, "exact_draw": exact_draw}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got {type(function).__name__}.")
    if not getattr(
        getattr(kernel, "kernel", None) if hasattr(kernel, "init") else kernel,
        "keeps_target_from_any_draw",
        True,
    ):
        raise ValueError(
            "A ladder's hot rungs would need exact draws too, so Tempered cannot be checked this "
            "way. Check the kernel inside it."
        )
    data = jax.device_put(data)
    program = _program(
        _stepper(kernel, logdensity, constraints, data),
        logdensity if data is None else lambda position: logdensity(position, data),
        exact_draw,
    )

    def simulate(length: int) -> _Batch:
        seeds = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
        return _batch(*jax.device_get(program(seeds, length)))

    _judge(simulate, steps)


def _judge(simulate: Callable[[int], "_Batch"], steps: int) -> None:
    """The sequential test. `simulate(length)` runs fresh chains from exact draws."""
    # The levels come from draws of their own, which keeps each test exact.
    features = _Features(simulate(0))
    fail_below = _FALSE_FAILURE_RATE / _STAGES
    doubt = fail_below ** (1 / _STAGES)
    for stage in range(_STAGES):
        batches = [simulate(steps) for _ in range(_LATER_BATCHES if stage else 1)]
        p_value, evidence = features.worst(batches, steps)
        if p_value <= fail_below:
            raise AssertionError(
                f"The kernel does not leave the target invariant (p = {p_value:.2g}). {evidence} "
                "Look for a missing or reversed Hastings term, a missing Jacobian, a stale cached "
                "density, or an exact_draw that does not match logdensity."
            )
        if p_value > doubt + fail_below:
            break
        fail_below /= doubt
    if not any(batch.moved for batch in batches):
        warnings.warn(
            "No chain moved, so the check of invariance shows nothing. Try a smaller step.",
            SamplingWarning,
            stacklevel=4,
        )


class _Stepper(NamedTuple):
    init: Callable[[PyTree], PyTree]
    step: Callable[[PyTree, jax.Array], PyTree]
    position: Callable[[PyTree], PyTree]


def _stepper(
    kernel: Any, logdensity: Callable[..., Array], constraints: PyTree, data: PyTree
) -> _Stepper:
    if isinstance(kernel, type):
        raise TypeError(f"kernel is a class. Pass an instance: {kernel.__name__}(...).")
    if hasattr(kernel, "bind") and not (callable(kernel) and hasattr(kernel, "init")):
        kernel = kernel.bind(logdensity, data=data, constraints=constraints)
    elif not callable(kernel):
        raise TypeError(
            "kernel must be a jmcmc kernel, a callable with .init, or a function "
            f"(position, key) -> position; got {type(kernel).__name__}."
        )
    elif constraints is not None:
        raise ValueError(
            "constraints would be ignored: they reach a kernel through .bind, and this one is "
            "already bound or has none. Leave them out, or pass the unbound kernel."
        )
    if hasattr(kernel, "init"):
        return _Stepper(kernel.init, kernel, _position_of)
    return _Stepper(lambda position: position, kernel, lambda position: position)


def _position_of(state: Any) -> PyTree:
    if not hasattr(state, "position"):
        raise TypeError(
            f"The state from kernel.init needs a .position; {type(state).__name__} has none."
        )
    return state.position


def _program(
    kernel: _Stepper, logdensity: Callable[..., Array], exact_draw: Callable[[jax.Array], PyTree]
) -> Callable[[np.ndarray, int], PyTree]:
    """Compile one batch: each chain's position and density at the start, after 1 step, and last."""

    def one_chain(seed: jax.Array, steps: jax.Array) -> tuple[PyTree, Array, Array]:
        def key(number: int | jax.Array) -> jax.Array:
            # Distinct keys give independent streams, and splitting one is slow to compile.
            return jax.random.wrap_key_data(seed + jnp.uint32(number), impl="threefry2x32")

        start = exact_draw(key(0))
        state = kernel.init(start)
        initial = kernel.position(state)

        def advance(index: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            state = kernel.step(carry[0], key(index + 1))
            keep_first = lambda new, old: jnp.where(index == 0, new, old)
            return state, jax.tree.map(keep_first, kernel.position(state), carry[1])

        state, first = jax.lax.fori_loop(0, steps, advance, (state, initial))
        last = kernel.position(state)
        changed = jax.tree.map(lambda a, b, c: jnp.any((a != b) | (a != c)), initial, first, last)
        path = jax.tree.map(lambda *leaves: jnp.stack(leaves), start, first, last)
        return path, jax.vmap(logdensity)(path), jnp.stack(jax.tree.leaves(changed)).any()

    return jax.jit(jax.vmap(one_chain, (0, None)))


class _Batch(NamedTuple):
    names: list[str]
    values: np.ndarray  # (coordinate, time, chain), with the log density as the last coordinate
    rounding: float
    moved: bool


def _batch(path: PyTree, density: np.ndarray, moved: np.ndarray) -> _Batch:
    if np.ndim(density) != 2:
        raise ValueError(
            f"logdensity must return a scalar, not shape {np.shape(density)[2:]}. Sum it."
        )
    leaves = named_leaves(path)
    names = [label for name, leaf in leaves.items() for label in scalar_names(name, leaf.shape[2:])]
    names.append("the log density")
    arrays = [*leaves.values(), density]
    values = np.concatenate([a.reshape(*density.shape, -1).T for a in arrays], dtype=float)
    broken = ~np.isfinite(values)

    def describe(where: np.ndarray) -> str:
        culprits = [name for name, row in zip(names, where, strict=True) if row.any()]
        return f"{some(culprits)} in {where.any(axis=0).sum():,} of {len(density):,} chains"

    if broken[:, 0].any():
        raise ValueError(
            "exact_draw must give finite positions inside the support of logdensity. "
            f"Not finite: {describe(broken[:, 0])}."
        )
    if broken.any():
        raise AssertionError(
            "The kernel left the support of the target; it must reject such proposals. "
            f"Not finite: {describe(broken.any(axis=1))}."
        )
    rounding = max((np.finfo(a.dtype).eps for a in arrays if a.dtype.kind == "f"), default=0)
    return _Batch(names, values, float(rounding), bool(moved.any()))


class _Features:
    """The functions of a position that are watched, each with its levels."""

    def __init__(self, pilot: _Batch) -> None:
        draws, size = pilot.values[:, 0], len(pilot.names) - 1
        self.centre = np.median(draws, axis=1)
        neighbours_first = ((i, i + gap) for gap in range(1, size) for i in range(size - gap))
        self.pairs = [(i, i) for i in range(size)] + list(islice(neighbours_first, _MOST_PRODUCTS))
        centred = [f"({n} {-c:+.3g})" for n, c in zip(pilot.names, self.centre, strict=True)]
        self.names = pilot.names + [
            f"{centred[i]}^2" if i == j else f"{centred[i]} * {centred[j]}" for i, j in self.pairs
        ]
        self.levels = []
        for index in range(len(self.names)):
            levels = np.unique(np.quantile(self.value(index, draws), _QUANTILES, method="lower"))
            # Sit just above any atom, so that rounding does not count as crossing it. A flat
            # log density may be a rounded zero.
            margin = 8 * pilot.rounding * (np.abs(levels) + (index == size))
            self.levels.append(levels + margin)

    def value(self, index: int, values: np.ndarray) -> np.ndarray:
        if index < len(values):
            return values[index]
        i, j = self.pairs[index - len(values)]
        return (values[i] - self.centre[i]) * (values[j] - self.centre[j])

    def worst(self, batches: list[_Batch], steps: int) -> tuple[float, str]:
        """The smallest p-value, times the number of tests, and what it found."""
        from scipy.special import bdtr

        values = np.concatenate([batch.values for batch in batches], axis=2)
        chains, tests, findings = values.shape[2], 0, []
        for index, (name, levels) in enumerate(zip(self.names, self.levels, strict=True)):
            bins = np.searchsorted(levels, self.value(index, values))
            for taken, after in {1: bins[1], steps: bins[2]}.items():
                up = _crossings(bins[0], after, len(levels))
                down = _crossings(after, bins[0], len(levels))
                p_values = 2 * bdtr(np.minimum(up, down), up + down, 0.5)
                # Gross errors all underflow to p = 0; report the clearest of them.
                clarity = np.abs(up - down) / np.sqrt(up + down + 1)
                k = np.lexsort((-clarity, p_values))[0]
                share = np.mean(bins[0] <= k), np.mean(after <= k)
                evidence = (
                    f"After {taken} step{'s' * (taken > 1)} from {chains:,} exact draws, the share "
                    f"with {name} <= {levels[k]:.4g} went from {share[0]:.2%} to {share[1]:.2%}: "
                    f"{up[k]:,} chains crossed upwards and {down[k]:,} downwards."
                )
                findings.append((p_values[k], -clarity[k], evidence))
                tests += len(levels)
        p_value, _, evidence = min(findings)
        return min(1.0, tests * float(p_value)), evidence


def _crossings(low: np.ndarray, high: np.ndarray, levels: int) -> np.ndarray:
    """For each level k, how many chains have `low <= k < high`."""
    rose = low < high
    entered, left = (np.bincount(bins[rose], minlength=levels + 1) for bins in (low, high))
    return np.cumsum(entered - left)[:-1]
