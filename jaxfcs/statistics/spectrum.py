"""The noise of a current at finite frequency."""

from jaxtyping import Array, Inexact

from jaxfcs.arrays import xp
from jaxfcs.methods.spectrum import spectrum
from jaxfcs.numerics.dispatch import compiled_if_it_pays
from jaxfcs.numerics.types import UserInput
from jaxfcs.statistics.joint import as_currents
from jaxfcs.statistics.report import flag_if, reported_start
from jaxfcs.status import has_value
from jaxfcs.systems.base import System, backend_of
from jaxfcs.systems.convert import as_finite
from jaxfcs.systems.finite import FiniteBackend


@compiled_if_it_pays
def noise_spectrum(
    system: System, omega: UserInput, *, other_weights: UserInput = None
) -> Inexact[Array, "*frequencies"]:
    """S(ω) = ∫ e^(iωτ) ⟨δI(τ) δI(0)⟩ dτ of the counted current, so that S(0) = κ₂.

    Args:
        system: a finite-dimensional system.
        omega: angular frequencies, of any shape. The result has the same.
        other_weights: `(channels,)`, the weights of a second current I′. The result is then the
            complex cross-spectrum of ⟨δI(τ) δI′(0)⟩, whose real part is the symmetrised one.

    >>> atom = fcs.Lindblad(sigmax(), [sigmam()], rates=[4])
    >>> print(fcs.noise_spectrum(atom, [0.0, 1e3]))
    [0.22222222 0.66666667]
    """
    backend = backend_of(system, "noise_spectrum", FiniteBackend)
    omega = as_finite(omega, "omega")
    solvers = backend.window_solvers(copies=2)
    generator = backend.dense(solvers[0])
    if other_weights is not None:
        (other,) = as_currents(backend, [other_weights], "other_weights")
        generator = generator.with_counting(
            generator.counting.of(generator.counting.weights, other)
        )

    start = reported_start(backend, solvers)
    values, is_accurate = spectrum(generator, start.values, omega)
    flag_if(
        has_value(start.status) & ~is_accurate,
        "the spectrum may be inaccurate at some omega, near a line that is too narrow for the "
        "working precision. cumulants gives S(0) to full accuracy.",
    )
    return xp.where(has_value(start.status), values, xp.nan)
