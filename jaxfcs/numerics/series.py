"""Truncated power series in the counting field, with the power along the first axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcs.numerics.linalg import invert, log_determinant

Series = Float[Array, "powers ..."]


def product(left: Series, right: Series, subscripts: str = "ab,bc->ac") -> Series:
    """The Cauchy product, with coefficients multiplied as in `einsum`."""
    batched = "k" + subscripts.replace(",", ",k")
    terms = [jnp.einsum(batched, left[: n + 1], right[n::-1]) for n in range(len(left))]
    return jnp.stack(terms)


def constant(value: Float[Array, "..."], length: int) -> Series:
    value = jnp.asarray(value)
    return jnp.concatenate([value[None], jnp.zeros((length - 1, *value.shape), value.dtype)])


def geometric(x: Series, starts_at_zero: bool) -> Series:
    """(1 − x)⁻¹ − 1 for a series of matrices."""
    first = x[0] if starts_at_zero else invert(jnp.eye(x.shape[-1]) - x[0]) @ x[0]
    terms = [first]
    for n in range(1, len(x)):
        inner = x[n] + jnp.einsum("kab,kbc->ac", x[n:0:-1], jnp.stack(terms))
        terms.append(inner if starts_at_zero else inner + first @ inner)
    return jnp.stack(terms)


def log_det_one_minus(x: Series, resolvent: Series, starts_at_zero: bool) -> Series:
    """ln det(1 − x), given `geometric(x)`."""
    first = (
        jnp.zeros((), x.dtype) if starts_at_zero else log_determinant(jnp.eye(x.shape[-1]) - x[0])
    )
    if len(x) == 1:
        return first[None]
    powers = jnp.arange(1, len(x))
    slope = x[1:] * powers[:, None, None]
    traced = jnp.trace(slope, axis1=1, axis2=2) + product(resolvent[:-1], slope, "ab,ba->")
    return jnp.concatenate([first[None], -traced / powers])
