"""What every system offers, and the conditions that its arrays must meet."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.precision import epsilon
from jaxfcs.status import InputError
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import detach, is_traced, namespace, peek

Parts = dict[str, Any]


class Condition(NamedTuple):
    """Raises `message` on concrete input, and gives a status on traced input."""

    holds: Callable[[Any], Any]
    value: Any
    message: str | Callable[[Any], str]  # a function is given the value


def finite(name: str, array: Any) -> Condition:
    def holds(x: Any) -> Any:
        return namespace(x).isfinite(x).all()

    return Condition(holds, array, f"{name} must be finite, but contains NaN or infinity.")


def non_negative(name: str, array: Any) -> Condition:
    message = f"{name} must not be negative; the sign of a current belongs in weights."
    return Condition(lambda x: (x >= 0).all(), array, message)


def size_of(array: Any) -> Any:
    """Within √2 of the modulus, with no square root and no overflow."""
    return abs(array.real) + abs(array.imag)


def symmetry_tolerance(largest: Any, largest_coupling: Any, rounding: float) -> Any:
    # Operators made in single precision keep their round-off when a double multiplies them.
    return 64 * rounding * largest + 1e-6 * largest_coupling


def hermitian(name: str, matrix: Any, rounding: float) -> Condition:
    def holds(x: Any) -> Any:
        size = size_of(x)
        couplings = size * (1 - np.eye(len(x), dtype=size.dtype))
        tolerance = symmetry_tolerance(size.max(), couplings.max(), rounding)
        return size_of(x - x.conj().T).max() <= tolerance

    return Condition(holds, matrix, f"{name} must be Hermitian; put loss and gain in jumps.")


def rounding_of(array: Any) -> float:
    """The relative round-off that the array's own dtype allows for."""
    inexact = array.dtype.kind in "fc"
    return max(float(np.finfo(array.dtype).eps) if inexact else 0.0, epsilon())


class System(eqx.Module):
    """An immutable pytree that says what evolves and what is counted."""

    @abc.abstractmethod
    def _conditions(self) -> list[Condition]: ...

    def _check(self) -> None:
        for holds, value, message in self._conditions():
            if (known := peek(value)) is None:
                continue
            with jax.core.eval_context():  # a compiled test must not join an enclosing `jit`
                if not holds(known):
                    raise InputError(message(known) if callable(message) else message)

    def _is_valid(self) -> Any:
        verdicts = (holds(detach(value)) for holds, value, _ in self._conditions())
        return functools.reduce(operator.and_, verdicts)

    def _sanitised(self) -> Self:
        """Zeros in place of NaN and infinity, so that none leaks into a shared gradient."""

        def cleaned(x: Any) -> Any:
            may_be_bad = is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
            return jnp.where(jnp.isfinite(x), x, 0) if may_be_bad else x

        return jax.tree.map(cleaned, self)

    def _arrays(self) -> list[Any]:
        """What defines the system. Stores recognise a model by these, so their order is fixed."""
        return jax.tree.leaves(self)

    def _all_numbers(self) -> list[Any]:
        """Arrays that change with any change of the system."""
        return jax.tree.leaves(self)

    def _largest_weight(self) -> Any:
        return abs(self.weights).max()  # type: ignore[attr-defined]

    def _is_dissipative(self) -> Any:
        """Whether anything jumps."""
        return True


class FiniteSystem(System):
    """A system with a finite generator, which acts on real vectors of unknowns."""

    weights: eqx.AbstractVar[Any]

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of basis states."""

    @property
    @abc.abstractmethod
    def _populations(self) -> np.ndarray:
        """For each unknown, whether it is a population."""

    @abc.abstractmethod
    def _parts(self) -> Parts:
        """The real arrays that the generator is made from. A plan records their zeros."""

    @abc.abstractmethod
    def _assemble(self, parts: Parts, unknowns: np.ndarray | None) -> Generator:
        """The generator on some unknowns or all, from numbers or from arrays of objects."""

    @abc.abstractmethod
    def _tilted(self, s: jax.Array) -> jax.Array:
        """W_s as users see it."""

    @abc.abstractmethod
    def _to_state(self, vector: Any) -> Any: ...

    @abc.abstractmethod
    def _to_vector(self, state: Any) -> Any: ...

    def _generator(self, unknowns: np.ndarray | None = None) -> Generator:
        return self._assemble(self._parts(), unknowns)

    def _used(self) -> Any:
        """Which unknowns belong to the space of states."""
        return np.ones(len(self._populations), bool)

    def _generator_at_instant(self) -> Generator:
        """On every unknown, since one that is idle now may be driven later."""
        return self._generator()

    @abc.abstractmethod
    def _margins(self, parts: Parts) -> list[Any]:
        """`_conditions` entry by entry, for the unrolled solver: none of these may be negative."""

    def _count_couplings(self, pattern: Parts) -> float:
        return len(self._populations) ** 2

    def _couplings(self, parts: Parts) -> Any:
        """A matrix that is non-zero wherever one unknown drives another, for concrete parts."""
        generator = self._assemble(parts, None)
        return generator.magnitude + abs(generator.jumps).sum(0)


def check_system(system: Any, function: str, *kinds: type) -> None:
    """The one error for a wrong or unsupported kind of system."""
    if not isinstance(system, System):
        hint = " Call the model with its parameters first." if callable(system) else ""
        raise InputError(
            f"system must be a system such as Lindblad, got {type(system).__name__}.{hint}"
        )
    if kinds and not isinstance(system, kinds):
        names = ", ".join(
            "Lindblad, Liouvillian, RateMatrix" if kind is FiniteSystem else kind.__name__
            for kind in kinds
        )
        raise InputError(
            f"{function} does not support a {type(system).__name__} system; it takes {names}."
        )
    if np.ndim(getattr(system, "weights", 0)) in (2, 4):
        raise InputError(f"system is a batch of systems; apply jax.vmap to {function}.")
