"""A classical Markov jump process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcs.status import InputError
from jaxfcs.systems import base, convert
from jaxfcs.systems.base import Condition, FiniteSystem, Parts
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import namespace, peek


class RateMatrix(FiniteSystem):
    """dp_i/dt = Σ_j (r_ij p_j − r_ji p_i), counting w_ij at each jump from j to i.

    Args:
        rates: `(n, n)`, or `(channels, n, n)` where several processes link two states.
            `rates[i, j]` is the rate from j to i; the diagonal is ignored.
        weights: real, broadcast to the shape of `rates`; 1 by default.

    >>> RateMatrix([[0, 2.0], [1.0, 0]], weights=[[0, 1], [0, 0]]).dimension
    2
    """

    rates: Any
    weights: Any

    def __init__(self, rates: Any, weights: Any = None) -> None:
        rates = convert.as_real(rates, "rates")
        weights = convert.as_real(1.0 if weights is None else weights, "weights")
        if rates.ndim not in (2, 3) or rates.shape[-1] != rates.shape[-2] or not rates.size:
            raise InputError(
                f"rates must be square, of shape (n, n) or (channels, n, n), got {rates.shape}."
            )
        try:
            weights = namespace(weights).broadcast_to(weights, rates.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"weights must broadcast to the shape of rates, {rates.shape}, got {weights.shape}."
            ) from None
        _refuse_transposed(rates)
        shape = (-1, *rates.shape[-2:])
        off_diagonal = namespace(rates).where(np.eye(shape[-1], dtype=bool), 0, rates)
        self.rates = convert.frozen(off_diagonal.reshape(shape), rates.dtype)
        self.weights = weights.reshape(shape)
        self._check()

    @property
    def dimension(self) -> int:
        return self.rates.shape[-1]

    @property
    def _populations(self) -> np.ndarray:
        return np.ones(self.dimension, bool)

    def _conditions(self) -> list[Condition]:
        return [
            base.finite("rates", self.rates),
            base.finite("weights", self.weights),
            base.non_negative("rates", self.rates),
        ]

    def _is_dissipative(self) -> Any:
        return self.rates.any()

    def _parts(self) -> Parts:
        off_diagonal = ~np.eye(self.dimension, dtype=bool)
        return {"rates": self.rates * off_diagonal, "weights": self.weights}

    def _assemble(self, parts: Parts, unknowns: np.ndarray | None) -> Generator:
        rates = parts["rates"]
        gain = rates.sum(0)
        loss = np.eye(self.dimension, dtype=rates.dtype) * gain.sum(0)
        ones, trace = np.ones(len(rates), rates.dtype), np.ones(self.dimension, rates.dtype)
        return Generator(gain - loss, gain + loss, rates, ones, parts["weights"], trace)

    def _margins(self, parts: Parts) -> list[Any]:
        return list(parts["rates"].flat)

    def _tilted(self, s: jax.Array) -> jax.Array:
        generator = self._generator()
        return generator.matrix + generator.counted(jnp.expm1(-s * self.weights))

    def _to_state(self, vector: Any) -> Any:
        return vector

    def _to_vector(self, state: Any) -> Any:
        return state.diagonal().real


def _refuse_transposed(rates: Any) -> None:
    """Texts on Markov chains put the rate from i to j in row i, and the diagonal then shows it."""
    if (known := peek(rates)) is None:
        return
    tolerance = 1e-6 * abs(known).max()
    if abs(known.sum(-1)).max() <= tolerance < 1e-3 * abs(known.sum(-2)).max():
        raise InputError(
            "rates has rows that sum to zero, so it seems to hold the rate from i to j at [i, j]. "
            "Here that is the rate from j to i: transpose rates and weights."
        )
