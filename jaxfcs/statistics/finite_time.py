"""Cumulants of the count in a window of finite length."""

import numpy as np
from jaxtyping import Array, Float

from jaxfcs.arrays import xp
from jaxfcs.methods.window import checked_window_cumulants
from jaxfcs.numerics.dispatch import compiled_if_it_pays
from jaxfcs.numerics.limits import check_order
from jaxfcs.numerics.tracing import concrete_value
from jaxfcs.numerics.types import UserInput
from jaxfcs.statistics.report import flag_if, reported_start
from jaxfcs.status import UndefinedError, has_value
from jaxfcs.systems.base import AutonomousBackend, System, backend_of
from jaxfcs.systems.convert import as_finite


@compiled_if_it_pays
def finite_time_cumulants(
    system: System, t: UserInput, order: int, *, initial_state: UserInput = None
) -> Float[Array, "*times order"]:
    """(−∂/∂s)ⁿ ln Tr e^(W(s) t) ρ at s = 0: the cumulants of the count K(t), not divided by t.

    Args:
        system: a finite-dimensional or Gaussian system.
        t: times that are not negative, of any shape.
        order: the highest cumulant.
        initial_state: a ket `(d,)`, a density matrix `(d, d)` or a `GaussianState`; the steady
            state by default.

    Returns:
        An array of shape `(*t.shape, order)`.

    >>> decay = fcs.Lindblad(0 * sigmax(), [sigmam()])
    >>> print(fcs.finite_time_cumulants(decay, np.log(2), 2, initial_state=[1, 0]))
    [0.5  0.25]
    """
    backend = backend_of(system, "finite_time_cumulants", AutonomousBackend)
    order = check_order(order)
    t = as_finite(t, "t", non_negative=True)
    solvers = backend.window_solvers(copies=4 * order)
    start = reported_start(backend, solvers, initial_state)
    values, is_accurate = checked_window_cumulants(backend.flow(solvers[0], start.values, order), t)
    if (known := concrete_value(values)) is not None and not np.isfinite(known).all():
        raise UndefinedError(
            "t is too long for this system: the cumulants overflow. Use a shorter t."
        )
    flag_if(
        has_value(start.status) & ~is_accurate,
        "the finite-time cumulants may be inaccurate: two evaluations differ. The system is too "
        "stiff for this t, or the order too high.",
    )
    return xp.where(has_value(start.status), values, xp.nan)
