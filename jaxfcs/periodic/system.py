"""A system whose generator repeats in time."""

import pickle
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfcs.periodic import survey
from jaxfcs.periodic.drive import Drive
from jaxfcs.periodic.program import Program
from jaxfcs.status import InputError
from jaxfcs.systems import base, convert
from jaxfcs.systems.base import Condition, System

# Fractions of a period that no simple drive treats alike. They are part of the store's format.
_CHECKED_AT = np.arange(1, 33) * (5**0.5 - 1) / 2 % 1


class Periodic(System):
    """A system that depends on time, with system_at(t + period) = system_at(t).

    Its statistics are long-time averages over many periods. Pulses and edges are found from the
    drive itself, down to 1e-4 of a period.

    Args:
        system_at: the `Lindblad`, `Liouvillian`, `RateMatrix` or `Gaussian` at time t. JAX traces
            it, so use `jax.numpy` on t.
        period: a positive time.
        breakpoints: `(n,)`, times at which the drive jumps or has a narrower pulse.

    >>> def atom(t):
    ...     drive = jnp.exp(-5j * t) * sigmap()
    ...     return fcs.Lindblad(2.5 * sigmaz() + drive + drive.conj().T, [sigmam()], [4])
    >>> print(fcs.cumulants(fcs.Periodic(atom, 2 * np.pi / 5), 2))
    [0.66666667 0.22222222]
    """

    period: Any
    breakpoints: Any
    _numbers: list[Any] = eqx.field(repr=False)
    _program: Program = eqx.field(static=True, repr=False)

    def __init__(
        self, system_at: Callable[[Any], System], period: Any, breakpoints: Any = None
    ) -> None:
        if not callable(system_at):
            raise InputError(
                f"system_at must be a function of time, got {type(system_at).__name__}."
            )
        self.period = convert.as_real(period, "period")
        if self.period.ndim:
            raise InputError(f"period must be one number, got shape {self.period.shape}.")
        times = convert.as_real(() if breakpoints is None else breakpoints, "breakpoints")
        if times.ndim > 1:
            raise InputError(f"breakpoints must be a list of times, got shape {times.shape}.")
        self.breakpoints = times.reshape(-1)
        try:
            self._program, self._numbers = Program.trace(system_at)
        except TypeError as error:
            raise InputError(
                "system_at must be traceable by JAX: use jax.numpy on t, jnp.where rather than if, "
                f"and arrays rather than QuTiP objects. Tracing raised: {error}"
            ) from error
        example = self._program.layout.unflatten([None] * self._program.layout.num_leaves)
        if not isinstance(example, System) or isinstance(example, Periodic):
            raise InputError(
                "system_at must return a Lindblad, a Liouvillian, a RateMatrix or a Gaussian, got "
                f"{type(example).__name__}."
            )
        self._check()

    def __reduce__(self) -> tuple[Callable, tuple]:
        if self._program.function is None:
            raise pickle.PicklingError("a Periodic that was built under jit cannot be pickled.")
        digest = self._program.fingerprint.digest
        return _traced_again, (self._program.function, digest, jax.tree.leaves(self))

    def system_at(self, t: Any) -> Any:
        """The system at time t."""
        return self._program.run(self._numbers, t)

    def _drive(self, origin: Any = None) -> Drive:
        return Drive(self._program, self._numbers, self.period, self.breakpoints, origin)

    def _conditions(self) -> list[Condition]:
        return [
            Condition(
                lambda x: (x > 0) & (x < np.inf), self.period, "period must be positive and finite."
            ),
            base.finite("breakpoints", self.breakpoints),
            Condition(
                _is_valid_at_samples,
                self,
                "system_at is invalid at some time: it has NaN or infinity, a negative rate, a "
                "Hamiltonian that is not Hermitian or a counted term that the generator lacks.",
            ),
            Condition(
                _repeats,
                self,
                "system_at does not have the stated period: system_at(t + period) differs from "
                "system_at(t).",
            ),
        ]

    def _arrays(self) -> list[Any]:
        return [self.period, *jax.tree.leaves(snapshots(self))]

    def _all_numbers(self) -> list[Any]:
        return [*jax.tree.leaves(self), *self._arrays(), _signals(self)]

    def _largest_weight(self) -> Any:
        return abs(snapshots(self).weights).max()


def _traced_again(system_at: Callable, digest: bytes, leaves: list[Any]) -> Periodic:
    program, _ = Program.trace(system_at)
    if not program.fingerprint.callbacks and program.fingerprint.digest != digest:
        raise pickle.UnpicklingError(
            "system_at no longer computes what it did when this Periodic was pickled, or the "
            "version of JAX or its precision differs. Build the system again."
        )
    system = object.__new__(Periodic)
    fields = {"period": leaves[0], "breakpoints": leaves[1], "_numbers": leaves[2:]}
    vars(system).update(fields, _program=program)
    return system


@jax.jit
def snapshots(system: Periodic) -> Any:
    return jax.vmap(system.system_at)(_CHECKED_AT * system.period)


@jax.jit
def _signals(system: Periodic) -> jax.Array:
    return survey.signals(system._drive(), survey.sample_phases(0.5)).values


@jax.jit
def _is_valid_at_samples(system: Periodic) -> jax.Array:
    return jax.vmap(lambda snapshot: snapshot._is_valid())(snapshots(system)).all()


@jax.jit
def _repeats(system: Periodic) -> jax.Array:
    return survey.repeats(system._drive())
