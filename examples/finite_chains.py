"""When does a chain forget its start? Exact answers on a ring, and the four fates of a chain."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jmcmc


def ring(size):
    shift = np.roll(np.eye(size), 1, axis=1)
    return jmcmc.FiniteChain((shift + shift.T) / 2)


figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")

# Both rings leave the uniform law invariant. On the even one, odd and even steps never share a
# state, so the marginal never settles.
steps = np.arange(21)
for size in (5, 4):
    chain = ring(size)
    print(f"ring of {size}: period {chain.period}, eigenvalues {chain.eigenvalues.round(5)}")
    axes[0, 0].plot(steps, chain.tv(0, steps), ".-", label=f"{size} states")
axes[0, 0].set(title="Walk on a ring", xlabel="step", ylabel="total variation from uniform")
axes[0, 0].legend()


# Any function (state, key) -> state is a kernel. This one runs five chains side by side.
def step(state, key):
    noise = jax.random.normal(key)
    walk, gambler, cycle, settling, identity = state
    return (
        walk + noise,
        jnp.where(gambler <= 0, 0, jnp.maximum(gambler + noise - 0.2, 0)),
        (cycle + 1) % 40,
        0.9 * settling + 0.3 * noise,
        identity,
    )


starts = np.linspace(1, 8, 5)
_, paths = jmcmc.run_chains(step, 5 * (starts,), jax.random.key(0), draws=100)
titles = [
    "Divergence: a plain walk",
    "An absorbing state",
    "A limit cycle",
    "Equilibrium",
    "The identity: invariant, but not ergodic",
]
for panel, title, path in zip(axes.flat[1:], titles, paths, strict=True):
    panel.plot(np.arange(1, 101), np.asarray(path).T, linewidth=1)
    panel.set(title=title, xlabel="step")
figure.savefig("finite_chains.png")
