"""Derivatives of θ to any order, in s and in the system, from one solution of its equations."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxfcs.numerics.settings import full_precision
from jaxfcs.statistics.taylor import implicit_series, to_derivatives


class Branch(eqx.Module):
    """A root z of `residual(z, system, s)`, found without derivatives. Its last entry is θ."""

    root: jax.Array
    error: jax.Array
    inaccurate: jax.Array
    status: jax.Array

    @abc.abstractmethod
    def equations(self, system: Any) -> Any:
        """The function residual(z, s)."""

    @abc.abstractmethod
    def solve(self, rhs: jax.Array) -> jax.Array:
        """The inverse of ∂residual/∂z at the root."""

    def splits(self, rhs: jax.Array) -> jax.Array:
        """Whether branches that meet at the root part ways under this perturbation."""
        return jnp.bool_(False)

    def has_derivatives(self) -> jax.Array:
        return jnp.bool_(True)

    def solve_transposed(self, rhs: jax.Array) -> jax.Array:
        return jax.vjp(self.solve, rhs)[1](rhs)[0]


def _derivatives_in_s(order: int, branch: Branch, system: Any, s: jax.Array) -> jax.Array:
    """θ^(0)..θ^(order), differentiable by the implicit function theorem."""

    def solve(jacobian: Any, rhs: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(
            jacobian, rhs, lambda _, b: branch.solve(b), lambda _, b: branch.solve_transposed(b)
        )

    residual = branch.equations(system)
    root = jax.lax.custom_root(lambda z: residual(z, s), branch.root, lambda _, z: z, solve)
    if order == 0:
        return root[-1:]

    def jacobian(direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda z: residual(z, s), (root,), (direction,))[1]

    series, splits = implicit_series(
        residual, lambda b: (solve(jacobian, b), branch.splits(b)), root, s, order
    )
    at_kink = jnp.cumsum(splits) > 0
    return jnp.append(root[-1], jnp.where(at_kink, jnp.nan, to_derivatives(series[:, -1])))


_compiled = jax.jit(_derivatives_in_s, static_argnums=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ladder(order: int, branch: Branch, system: Any, s: jax.Array) -> jax.Array:
    return _compiled(order, branch, system, s) if order else branch.root[-1:]


@full_precision
def _ladder_jvp(order: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # A derivative in s is a step up the ladder, so n nested `grad`s cost one series, not 2ⁿ solves.
    (branch, system, s), (_, system_dot, s_dot) = primals, tangents
    if isinstance(s_dot, SymbolicZero):
        value = _ladder(order, branch, system, s)
        tangent = jnp.zeros_like(value)
    else:
        higher = _ladder(order + 1, branch, system, s)
        value, tangent = higher[:-1], higher[1:] * s_dot
    varies = jax.tree.map(lambda dot: not isinstance(dot, SymbolicZero), system_dot)
    if any(jax.tree.leaves(varies)):
        varying, constant = eqx.partition(system, varies)
        tangent += jax.jvp(
            lambda part: _compiled(order, branch, eqx.combine(part, constant), s),
            (varying,),
            (eqx.filter(system_dot, varies),),
        )[1]
    return value, tangent * jnp.where(branch.has_derivatives(), 1, jnp.nan)


_ladder.defjvp(_ladder_jvp, symbolic_zeros=True)


def differentiable_theta(branch: Branch, system: Any, s: jax.Array) -> jax.Array:
    return _ladder(0, branch, system, s)[0]
