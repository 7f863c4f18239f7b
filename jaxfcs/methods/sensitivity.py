"""Gradients with no further solve: ∂θ = l·(∂W(s)) r / l·r, order by order in s.

This is first-order perturbation theory, with the right vectors of the recursion and the left ones
of the error bound.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxfcs.generators.base import TiltedGenerator, channel_sum
from jaxfcs.methods.error_bound import inverse_overlap, left_vectors
from jaxfcs.methods.recursion import recursion
from jaxfcs.methods.verdict import Estimate
from jaxfcs.numerics.orders import Orders
from jaxfcs.numerics.tracing import with_derivatives_of
from jaxfcs.numerics.types import Scalar, Tree
from jaxfcs.solvers.base import Factored, Quotient, Slopes


def rayleigh_quotient(factored: Factored, order: int) -> Quotient:
    """A function of the generator, with l and r held fixed, whose slopes are those of κ₁..κ_order."""
    orders = Orders(order)
    theta, states, _ = recursion(factored.generator, factored, order)
    left = left_vectors(factored.generator, factored, theta, orders)
    normalisation = inverse_overlap(left, states, orders)

    def quotient(generator: TiltedGenerator) -> list[Scalar]:
        factors = generator.factor_derivatives(orders)
        jumped = orders.map(0, order, lambda n: generator.channels(states[n]))
        sources = orders.map(
            1, order + 1, lambda n: channel_sum(orders.leibniz(factors, jumped, n))
        )
        images = orders.map(0, order, lambda n: generator.apply(states[n]) + sources[n])
        # l is the trace plus `left`, and trace · W vanishes for every generator.
        products = orders.map(
            1,
            order + 1,
            lambda n: factored.generator.trace @ sources[n] + orders.leibniz(left, images, n).sum(),
        )
        return [orders.leibniz(normalisation, products, n) * (-1) ** n for n in range(1, order + 1)]

    return quotient


def first_order(estimate: Estimate, slopes: Slopes, arrays: Tree) -> Estimate:
    """A linear function of the arrays that has these slopes. Written out, so that XLA fuses it."""
    arrays = jax.tree.leaves(arrays)
    entries = {(n, index): arrays[n][index] for n, index in slopes}
    changes = [
        sum((slopes[place][k] * entry for place, entry in entries.items()), 0.0)
        for k in range(len(estimate.values))
    ]
    return estimate._replace(values=jnp.stack(changes))


def with_higher_derivatives(
    found: tuple[Estimate, Slopes], smooth: Callable[[Tree], Estimate], arrays: Tree
) -> tuple[Estimate, Slopes]:
    """What was `found` at the arrays, differentiated as `smooth` and its slopes are."""

    def smoothly(arrays: Tree, found: tuple[Estimate, Slopes]) -> tuple[Estimate, Slopes]:
        whole = jax.tree.leaves(jax.jacrev(lambda x: smooth(x).values)(arrays))
        return smooth(arrays), {(n, index): list(whole[n][:, *index]) for n, index in found[1]}

    return with_derivatives_of(smoothly, lambda _, found: found)(arrays, found)
