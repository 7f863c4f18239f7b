"""The noise of a current at finite frequency."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.linalg import invert
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.solvers.choice import Choice
from jaxfcs.solvers.resolvent import response
from jaxfcs.statistics.finite_time import dense_choice, starting_point
from jaxfcs.statistics.joint import as_currents
from jaxfcs.statistics.verdict import warning_level
from jaxfcs.status import has_value, warn
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach, peek


@full_precision
def noise_spectrum(system: System, omega: Any, *, other_weights: Any = None) -> jax.Array:
    """S(ω) = ∫ e^(iωτ) ⟨δI(τ) δI(0)⟩ dτ of the counted current, so that S(0) = κ₂.

    Args:
        system: a finite-dimensional system.
        omega: an angular frequency, or an array of them.
        other_weights: the weights of a second current I′. The result is then the complex
            cross-spectrum of ⟨δI(τ) δI′(0)⟩, whose real part is the symmetrised one.

    >>> print((9 * fcs.noise_spectrum(fcs.models.driven_atom(1.0, 4.0), [0, 1e9])).round(9))
    [2. 6.]
    """
    check_system(system, "noise_spectrum", FiniteSystem)
    omega, way = as_finite(omega, "omega"), dense_choice(system, copies=2)
    other = (
        None if other_weights is None else as_currents(system, [other_weights], "other_weights")[0]
    )
    state, status = starting_point(system, None, way)
    values, resolution = _spectrum(system, state, omega, other, way)
    if (known := peek((resolution, omega))) is not None and np.any(abs(known[1]) < known[0]):
        warn(
            f"the spectrum may be inaccurate for |omega| below {known[0]:.1e}, since the system "
            "has very slow modes. cumulants gives S(0) to full accuracy."
        )
    return jnp.where(has_value(status), values, jnp.nan)


@functools.partial(jax.jit, static_argnums=4)
def _spectrum(
    system: FiniteSystem, state: jax.Array, omega: jax.Array, other: Any, way: Choice
) -> tuple[jax.Array, jax.Array]:
    generator = system._sanitised()._generator(way.unknowns)
    trace, own, scale = generator.trace, generator.weights, abs(detach(generator.matrix)).max()
    deflated = generator.matrix - scale * jnp.outer(state, trace)

    def one_way(later: Any, earlier: Any) -> jax.Array:
        kicked = generator.counted(earlier) @ state
        vectors = trace @ generator.counted(later), kicked - state * (trace @ kicked)
        return -response(deflated, *vectors, jnp.nan_to_num(omega).ravel()).reshape(omega.shape)

    shot = trace @ generator.counted(own * (own if other is None else other)) @ state
    if other is None:
        values = shot + 2 * one_way(own, own).real
    else:
        values = shot + one_way(own, other) + one_way(other, own).conj()
    # Round-off moves each pole by about ε‖W‖, which matters only near one that is about as narrow.
    blur = epsilon() * scale / warning_level()
    blurred = blur * abs(invert(detach(deflated))).sum(0).max() > 1
    return jnp.where(jnp.isfinite(omega), values, jnp.nan), jnp.where(blurred, blur, 0)
