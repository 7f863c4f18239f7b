"""Levenberg–Marquardt within bounds, as an optax transformation.

It needs no learning rate, and measuring each parameter by its own curvature makes it blind to units.
Optimistix has one without bounds, which also cannot step back from where the model is undefined.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxfcs.numerics.linalg import invert
from jaxfcs.numerics.precision import epsilon
from jaxfcs.numerics.trees import select
from jaxfcs.numerics.types import Flag, Scalar, Tree

Parameters = Float[Array, " parameters"]


class Search(NamedTuple):
    best: Parameters
    value: Scalar  # χ²/2 at `best`, with its gradient and Gauss–Newton curvature
    gradient: Parameters
    curvature: Float[Array, "parameters parameters"]
    scale: Parameters
    damping: Scalar
    promised: Scalar  # the fall in value that the step under trial should bring
    blocked: Flag  # whether steps are being cut short by an undefined region
    done: Flag


def levenberg_marquardt(
    lower: Parameters, upper: Parameters
) -> optax.GradientTransformationExtraArgs:
    """`update` takes the `value`, the `curvature` and the round-off `noise` of the value, at the
    point that the last update led to. A value of NaN makes it step back."""

    def init(params: Tree) -> Search:
        zeros = jnp.zeros_like(params)
        one = jnp.ones((), params.dtype)
        no = jnp.bool_(False)
        return Search(params, jnp.inf * one, zeros, jnp.diag(zeros), zeros, 1e-2 * one, one, no, no)

    def update(
        updates: Tree, state: Tree, params: Tree = None, **at_point: Tree
    ) -> tuple[Tree, Search]:
        value, curvature, noise = (at_point[name] for name in ("value", "curvature", "noise"))
        defined = jnp.isfinite(value) & jnp.isfinite(updates).all() & jnp.isfinite(curvature).all()
        accepted = defined & (value < state.value)
        gain = (state.value - value) / state.promised
        damping = state.damping * jnp.where(
            accepted, jnp.where(gain > 0.75, 0.1, jnp.where(gain < 0.25, 2, 1)), 8
        )
        best, value, gradient, curvature = select(
            accepted,
            (params, value, updates, curvature),
            tuple(state[:4]),
        )
        # A scale that only fades slowly keeps a parameter whose effect vanishes from running off.
        scale = jnp.maximum(
            jnp.where(accepted, 0.7, 1) * state.scale, jnp.sqrt(curvature.diagonal())
        )
        pinned = ((best <= lower) & (gradient > 0)) | ((best >= upper) & (gradient < 0))
        unit = jnp.where(pinned | (scale == 0), 0, 1 / scale)
        damping = jnp.maximum(damping, 100 * epsilon())
        damped = unit[:, None] * curvature * unit + damping * jnp.eye(len(unit))
        free_step = -unit * (invert(damped) @ (unit * gradient))
        step = optax.projections.projection_box(best + free_step, lower, upper) - best

        def fall(step: Parameters) -> Scalar:
            return -gradient @ step - step @ curvature @ step / 2

        blocked = ~defined | (state.blocked & (damping > 1e-2))
        done = ~(fall(free_step) > noise + 10 * epsilon() * value)
        promised = jnp.maximum(fall(step), epsilon() * value)
        return best + step - params, Search(
            best, value, gradient, curvature, scale, damping, promised, blocked, done
        )

    return optax.GradientTransformationExtraArgs(init, update)
