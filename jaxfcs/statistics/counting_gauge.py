"""Other weights with the same long-time statistics, for a classical process.

Adding φ_j − φ_i to the weight of every jump from j to i changes the count by a bounded amount. A
small net current that is counted where much flows back and forth is a difference of large numbers.
With φ chosen so that the busiest links count nothing, it no longer is.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcs.solvers.double_double import DoubleDouble
from jaxfcs.tracing import detach

PerJump = Float[Array, "channels states states"]

# Moved weights are larger and cost digits at high orders, so they must gain more than a little.
_LEAST_GAIN = 100


def least_noisy_weights(weights: PerJump, flux: PerJump) -> PerJump:
    flux = detach(flux)
    potential = _along_busiest_links(detach(weights), flux)
    rows = jax.tree.map(lambda x: x[:, None], potential)
    moved = (DoubleDouble.of(weights) + (potential - rows)).rounded()
    gains = _LEAST_GAIN * (flux * moved**2).sum() < (flux * weights**2).sum()
    return jnp.where(gains, moved, weights)


def _along_busiest_links(weights: PerJump, flux: PerJump) -> DoubleDouble:
    """φ, summed along the spanning tree of largest flux, which Prim's algorithm finds."""
    directed = flux.max(0)
    steps = jnp.take_along_axis(weights, flux.argmax(0)[None], 0)[0]
    steps = jnp.where(directed >= directed.T, steps, -steps.T)
    links = jnp.maximum(directed, directed.T)
    Tree = tuple[DoubleDouble, Bool[Array, " states"], Array, Int[Array, " states"]]

    def join(_: int, tree: Tree) -> Tree:
        potential, is_joined, best_link, parent = tree
        state = jnp.argmax(jnp.where(is_joined, -1, best_link))
        value = jax.tree.map(lambda x: x[parent[state]], potential)
        value += DoubleDouble.of(steps[state, parent[state]])
        return (
            jax.tree.map(lambda x, new: x.at[state].set(new), potential, value),
            is_joined.at[state].set(True),
            jnp.maximum(best_link, links[state]),
            jnp.where(links[state] > best_link, state, parent),
        )

    index = jnp.arange(len(links))
    start = DoubleDouble.of(jnp.zeros_like(links[0])), index == 0, links[0], 0 * index
    return jax.lax.fori_loop(1, len(links), join, start)[0]
