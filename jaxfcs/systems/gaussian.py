"""A network of harmonic modes with linear jump operators, with no Fock cut-off."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxfcs.precision import complex_dtype, epsilon
from jaxfcs.status import InputError
from jaxfcs.systems import base, convert
from jaxfcs.systems.base import Condition, Parts, System
from jaxfcs.systems.hermitian import common_offset, symmetrised
from jaxfcs.tracing import detach, is_traced, namespace, peek


class GaussianState(NamedTuple):
    """The mean and the symmetrised covariance of (x₁, p₁, x₂, …), with a = (x + ip)/√2.

    The covariance of the vacuum is ½.
    """

    mean: Any
    covariance: Any


class Gaussian(System):
    """H = Σ h_ij a_i†a_j + ½ Σ (ξ_ij a_i†a_j† + h.c.) + Σ (f_i a_i† + h.c.).

    Args:
        hopping: h, `(N, N)` and Hermitian.
        jumps: for each L = Σ u_i a_i + v_i a_i†, the vector (u, v) of length 2N.
        squeezing: ξ, `(N, N)`; only its symmetric part matters.
        drive: f, `(N,)`.
        rates: γ_k ≥ 0, one for each jump; 1 by default.
        weights: real w_k, one for each jump; 1 by default.

    >>> cavity = Gaussian([[0.0]], [[1, 0]], drive=[1.0], rates=[2.0])
    >>> print(fcs.cumulants(cavity, 3))
    [2. 2. 2.]
    """

    hopping: Any
    jumps: Any
    squeezing: Any
    drive: Any
    rates: Any
    weights: Any
    _rounding: float = eqx.field(static=True, repr=False)
    _is_driven: bool = eqx.field(static=True, repr=False)
    _has_no_phase: bool = eqx.field(static=True, repr=False)  # it is symmetric under a → e^(iφ) a

    def __init__(
        self,
        hopping: Any,
        jumps: Any,
        *,
        squeezing: Any = None,
        drive: Any = None,
        rates: Any = None,
        weights: Any = None,
    ) -> None:
        matrix = convert.as_matrix(hopping, "hopping")
        modes = len(matrix)
        vectors = [
            _as_vector(jump, f"jumps[{index}]", 2 * modes)
            for index, jump in enumerate(convert.as_jumps(jumps, rank=1))
        ]
        self._is_driven = drive is not None
        self._has_no_phase = (
            squeezing is None
            and drive is None
            and not any(is_traced(x) or (x[:modes].any() and x[modes:].any()) for x in vectors)
        )
        squeezing = np.zeros((modes, modes)) if squeezing is None else squeezing
        drive = _as_vector(np.zeros(modes) if drive is None else drive, "drive", modes)
        self.hopping = convert.frozen(matrix, complex_dtype())
        self.jumps = convert.stack(vectors)
        self.squeezing = convert.frozen(
            convert.as_matrix(squeezing, "squeezing", modes), complex_dtype()
        )
        self.drive = convert.frozen(drive, complex_dtype())
        self.rates = convert.per_jump(rates, "rates", len(vectors))
        self.weights = convert.per_jump(weights, "weights", len(vectors))
        self._rounding = base.rounding_of(matrix)
        self._check()

    @property
    def modes(self) -> int:
        return self.hopping.shape[-1]

    def _conditions(self) -> list[Condition]:
        names = ("hopping", "jumps", "squeezing", "drive", "rates", "weights")
        return [
            *(base.finite(name, getattr(self, name)) for name in names),
            base.hermitian("hopping", self.hopping, self._rounding),
            base.non_negative("rates", self.rates),
        ]

    def _is_dissipative(self) -> bool:
        return bool(np.any(np.any(self.jumps, axis=1) & (self.rates != 0)))

    def _in_rotating_frame(self) -> Any:
        """Re h less a common frequency, if that is large enough to swamp the rates in round-off."""
        xp, fixed = namespace(self), detach(self)
        offset = common_offset(fixed.hopping.real.diagonal())
        damping = (fixed.rates * (abs(fixed.jumps) ** 2).sum(1)).max()
        is_symmetric = ~(fixed.squeezing.any() | fixed.drive.any())
        offset = xp.where(is_symmetric & (epsilon() ** 0.25 * abs(offset) > damping), offset, 0)
        return self.hopping.real - offset * np.eye(self.modes, dtype=offset.dtype)

    def _phase_space(self) -> "PhaseSpace":
        names = ("hopping", "jumps", "squeezing", "drive")
        parts = {name: (getattr(self, name).real, getattr(self, name).imag) for name in names}
        if self._has_no_phase:
            parts["hopping"] = self._in_rotating_frame(), self.hopping.imag
        return PhaseSpace.of({**parts, "rates": self.rates, "weights": self.weights})


def _as_vector(value: Any, name: str, length: int) -> Any:
    vector = convert.as_array(value, name)
    if vector.shape != (length,):
        raise InputError(
            f"{name} must have shape ({length},) to match the modes of hopping, got {vector.shape}."
        )
    return vector


class Tilt(NamedTuple):
    """What the jumps add to the equations, each times some factor.

    With N = σ − ½ and m = μ/√2, and with F = A + `drift`, S = S₀ + `source`, P = `potential`:

        0 = F N + N Fᵀ + 2 N P N + S,   0 = (F + 2 N P) m + force,   θ = Tr P N + 2 mᵀP m + `constant`

    Normal ordering makes every term vanish with the excitation, so nothing cancels near vacuum.
    """

    potential: Any
    drift: Any
    source: Any
    constant: Any


class PhaseSpace(NamedTuple):
    hamiltonian_drift: Any
    hamiltonian_source: Any
    force: Any
    whole: tuple[Any, Any]  # √2 c of L = cᵀR, for each jump: real and imaginary parts
    raising: tuple[Any, Any]  # (v*, i v*)
    rates: Any
    weights: Any

    @staticmethod
    def of(parts: Parts) -> "PhaseSpace":
        """From real and imaginary parts, which may be arrays of exact numbers."""
        h_real, h_imag = symmetrised(*parts["hopping"])
        x_real, x_imag = ((x + x.T) / 2 for x in parts["squeezing"])
        (u_real, v_real), (u_imag, v_imag) = (
            (x[:, : len(h_real)], x[:, len(h_real) :]) for x in parts["jumps"]
        )
        squeezing = _blocks(x_imag, -x_real, -x_real, -x_imag)
        return PhaseSpace(
            _blocks(h_imag, h_real, -h_real, h_imag) + squeezing,
            squeezing,
            _interleave(parts["drive"][1], -parts["drive"][0]),
            (
                _interleave(u_real + v_real, v_imag - u_imag),
                _interleave(u_imag + v_imag, u_real - v_real),
            ),
            (_interleave(v_real, v_imag), _interleave(-v_imag, v_real)),
            parts["rates"],
            parts["weights"],
        )

    def tilt(self, factors: Any) -> Tilt:
        rates = (self.rates * factors)[:, None]

        def outer(left: Any, right: Any) -> Any:
            return left.T @ (rates * right)

        (c_real, c_imag), (y_real, y_imag) = self.whole, self.raising
        return Tilt(
            (outer(c_real, c_real) + outer(c_imag, c_imag)) / 2,
            outer(y_real, c_real) - outer(y_imag, c_imag),
            outer(y_real, y_real) + outer(y_imag, y_imag),
            (rates * (y_real * y_real)).sum(),
        )

    def drift_and_source(self) -> tuple[Any, Any]:
        """A and S₀."""
        jumps = self.tilt(1)
        source = 2 * jumps.source - (jumps.drift + jumps.drift.T) / 2
        return (
            self.hamiltonian_drift + jumps.drift - jumps.potential,
            self.hamiltonian_source + source,
        )


def _interleave(x: Any, p: Any) -> Any:
    return namespace(x, p).stack([x, p], -1).reshape(*x.shape[:-1], -1)


def _blocks(xx: Any, xp: Any, px: Any, pp: Any) -> Any:
    return _interleave(_interleave(xx, xp).T, _interleave(px, pp).T).T


def as_gaussian_state(system: Gaussian, state: Any) -> GaussianState:
    if not (hasattr(state, "mean") and hasattr(state, "covariance")):
        raise InputError("initial_state must be a GaussianState(mean, covariance) for this system.")
    size = 2 * system.modes
    mean = _as_vector(
        convert.as_finite(state.mean, "initial_state.mean"), "initial_state.mean", size
    )
    name = "initial_state.covariance"
    covariance = convert.as_matrix(convert.as_finite(state.covariance, name), name, size)
    if (known := peek(covariance)) is not None:
        commutator = np.kron(np.eye(system.modes), [[0, 0.5j], [-0.5j, 0]])
        tolerance = 1e-6 * abs(known).max()
        if (
            abs(known - known.T).max() > tolerance
            or np.linalg.eigvalsh(known + commutator)[0] < -tolerance
        ):
            raise InputError(
                f"{name} must be symmetric and obey the uncertainty relation (½ in vacuum)."
            )
    return GaussianState(mean, covariance)
