"""The noise of a current at finite frequency."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import epsilon
from jaxfcs.solvers.choice import Choice
from jaxfcs.solvers.resolvent import traceless_response
from jaxfcs.statistics.finite_time import dense_choice, starting_point
from jaxfcs.statistics.joint import as_currents
from jaxfcs.statistics.verdict import warning_level
from jaxfcs.status import flag_if, has_value
from jaxfcs.systems.base import FiniteSystem, System, check_system
from jaxfcs.systems.convert import as_finite
from jaxfcs.tracing import detach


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
    values, is_accurate = _spectrum(system, state, omega, other, way)
    flag_if(
        has_value(status) & ~is_accurate,
        "the spectrum may be inaccurate at some omega, near a line that is too narrow for the "
        "working precision. cumulants gives S(0) to full accuracy.",
    )
    return jnp.where(has_value(status), values, jnp.nan)


@functools.partial(jax.jit, static_argnums=4)
def _spectrum(
    system: FiniteSystem, state: jax.Array, omega: jax.Array, other: Any, way: Choice
) -> tuple[jax.Array, jax.Array]:
    generator = system._sanitised()._generator(way.unknowns)
    trace, own = generator.trace, generator.weights

    def one_way(later: Any, earlier: Any) -> tuple[jax.Array, jax.Array]:
        kicked = generator.counted(earlier) @ state
        vectors = trace @ generator.counted(later), state * (trace @ kicked) - kicked
        return traceless_response(generator, state, *vectors, jnp.nan_to_num(omega).ravel())

    products = own * (own if other is None else other)
    shot = trace @ generator.counted(products) @ state
    gross = detach(trace @ abs(generator.counted(abs(products))) @ abs(state))
    if other is None:
        forward, error = one_way(own, own)
        values, error = shot + 2 * forward.real, 2 * error
    else:
        (forward, error), (backward, more) = one_way(own, other), one_way(other, own)
        values, error = shot + forward + backward.conj(), error + more
    error += 16 * epsilon() * gross
    is_accurate = error <= warning_level() * jnp.maximum(abs(values), 1e-2 * gross)
    # Round-off has no sign to show.
    values -= detach(jnp.where(is_accurate & (abs(values) <= error), values, 0))
    if other is None:
        is_accurate &= values >= -warning_level() * gross
    return jnp.where(jnp.isfinite(omega), values.reshape(omega.shape), jnp.nan), is_accurate.all()
