"""Telling concrete values from traced ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.numerics.settings import full_precision


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def peek(tree: Any) -> Any:
    """The tree with NumPy leaves, or None under `jit` or `vmap`. Plain `grad` hides nothing."""
    if is_traced(tree):
        tree = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
        if is_traced(tree):
            return None
    return jax.tree.map(np.asarray, tree)


def namespace(*arrays: Any) -> Any:
    """NumPy where it will do, since it compiles nothing and keeps constants constant."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(arrays)) else np


def detach(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def with_derivatives_of(
    smooth: Callable[..., Any], value: Callable[..., Any]
) -> Callable[..., Any]:
    """`value`, differentiated as `smooth`: the same function computed in another way."""
    function = jax.custom_jvp(value)

    @function.defjvp
    @full_precision
    def _(primals: Any, tangents: Any) -> Any:
        return function(*primals), jax.jvp(smooth, primals, tangents)[1]

    return function


@jax.custom_batching.custom_vmap
def batch_maximum(count: jax.Array) -> jax.Array:
    """The largest over any enclosing `vmap`, so that a `cond` on it stays a real branch."""
    return count


@batch_maximum.def_vmap
def _maximum_over_batch(size: int, batched: Any, count: jax.Array) -> tuple[jax.Array, bool]:
    return batch_maximum(jnp.max(count, axis=0, initial=0)), False


def while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """A Python loop while the values can be seen, so that nothing is compiled for the loop itself."""
    while not is_traced(verdict := condition(state)):
        if not verdict:
            return state
        state = body(state)
    return jax.lax.while_loop(condition, body, state)
