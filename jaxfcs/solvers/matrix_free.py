"""A Lindblad generator applied through its operators, in O(d²) memory."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxfcs.linalg import take
from jaxfcs.solvers.double_double import DoubleDouble
from jaxfcs.systems import hermitian
from jaxfcs.systems.base import Parts
from jaxfcs.systems.hermitian import Pair
from jaxfcs.systems.lindblad import no_jump_part, without_offset

_WIDEST_SPARSE_ROW = 24


class Layout(NamedTuple):
    """The columns of each row's non-zero entries, padded with columns that hold zeros."""

    columns: np.ndarray | None  # None where a dense product is faster
    real: bool
    imaginary: bool

    @staticmethod
    def of(real: np.ndarray, imaginary: np.ndarray) -> "Layout":
        filled = real | imaginary
        width = max(int(filled.sum(-1).max()), 1)
        columns = None
        if width <= min(_WIDEST_SPARSE_ROW, filled.shape[-1] // 4):
            columns = np.argsort(~filled, axis=-1, kind="stable")[..., :width].astype(np.int32)
        return Layout(columns, bool(real.any() or not imaginary.any()), bool(imaginary.any()))


def layouts(pattern: dict[str, np.ndarray]) -> tuple[Layout, Layout, Layout]:
    """For the no-jump part, the jumps and their adjoints."""
    real, imaginary = pattern["l_real"], pattern["l_imag"]
    jumps = [scipy.sparse.csr_array(filled) for filled in real | imaginary]
    loss = np.any([(jump.T @ jump).toarray() for jump in jumps], axis=0)
    g_real, g_imag = pattern["h_imag"] | loss, pattern["h_real"] | (loss & imaginary.any())
    return (
        Layout.of(g_real | g_real.T, g_imag | g_imag.T),
        Layout.of(real, imaginary),
        Layout.of(real.swapaxes(1, 2), imaginary.swapaxes(1, 2)),
    )


_DENSE = (Layout(None, True, True),) * 3


class _Operator(NamedTuple):
    real: Any
    imaginary: Any
    columns: Any

    @staticmethod
    def of(real: Any, imaginary: Any, layout: Layout) -> "_Operator":
        def compress(matrix: Any, present: bool) -> Any:
            if present and layout.columns is not None:
                return jnp.take_along_axis(matrix, layout.columns, axis=-1)
            return jnp.asarray(matrix) if present else None

        values = compress(real, layout.real), compress(imaginary, layout.imaginary)
        return _Operator(*values, layout.columns)

    def times(self, x: Pair, minus: int) -> Pair:
        """The product with a complex matrix; `minus` is +1 to add up absolute values."""
        compensated = isinstance(x[0], DoubleDouble)
        if self.columns is None and not compensated:
            return self._combine(jnp.matmul, x, minus)

        def add_column(total: Pair, column: _Operator) -> tuple[Pair, None]:
            rows = jax.tree.map(lambda y: take(y, column.columns), x)
            return _add(total, column._combine(lambda v, y: y * v[:, None], rows, minus)), None

        by_column = jax.tree.map(jnp.transpose, self)
        if self.columns is None:
            by_column = by_column._replace(columns=jnp.arange(len(x[0].high))[:, None])
        elif compensated and len(by_column.columns) == 1:
            # XLA would inline a loop of one step, and then repeat its long chain for every use.
            by_column = jax.tree.map(lambda a: jnp.concatenate([a, 0 * a]), by_column)
        return jax.lax.scan(add_column, jax.tree.map(jnp.zeros_like, x), by_column)[0]

    def _combine(self, product: Any, x: Pair, minus: int) -> Pair:
        terms = []
        if self.real is not None:
            terms.append((product(self.real, x[0]), product(self.real, x[1])))
        if self.imaginary is not None:
            terms.append((product(self.imaginary, x[1]) * minus, product(self.imaginary, x[0])))
        return terms[0] if len(terms) == 1 else _add(*terms)


def _add(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


def _dagger(x: Pair, minus: int) -> Pair:
    real, imaginary = jax.tree.map(jnp.transpose, x)
    return real, imaginary * minus


class MatrixFree(eqx.Module):
    """The `Action` of a Lindblad system on all its unknowns, or on a closed set of them."""

    drift: _Operator  # G = −iH − ½ Σ γ L†L, or −iH alone if `is_exact`
    drift_adjoint: _Operator
    jumps: _Operator
    adjoints: _Operator
    rates: jax.Array
    weights: jax.Array
    unknowns: Any
    dimension: int = eqx.field(static=True)
    is_exact: bool = eqx.field(static=True)
    is_transposed: bool = eqx.field(static=True, default=False)
    minus: int = eqx.field(static=True, default=-1)

    @staticmethod
    def of(parts: Parts, unknowns: Any, layout: Any = None, *, exact: bool = False) -> "MatrixFree":
        """If `exact`, no sum or product of the operators is formed, and so none is rounded."""
        of_drift, of_jumps, of_adjoints = layout or _DENSE
        parts = without_offset(parts)
        real, imaginary = parts["l_real"], parts["l_imag"]
        h_real, h_imag = hermitian.symmetrised(parts["h_real"], parts["h_imag"])
        drift = (h_imag, -h_real) if exact else no_jump_part(parts)
        return MatrixFree(
            _Operator.of(*drift, of_drift),
            _Operator.of(*_dagger(drift, -1), of_drift),
            _Operator.of(real, imaginary, of_jumps),
            _Operator.of(real.swapaxes(1, 2), -imaginary.swapaxes(1, 2), of_adjoints),
            jnp.asarray(parts["rates"]),
            jnp.asarray(parts["weights"]),
            unknowns,
            real.shape[-1],
            exact,
        )

    @property
    @jax.jit
    def trace(self) -> jax.Array:
        return self._restrict(jnp.eye(self.dimension, dtype=self.rates.dtype).ravel())

    @property
    def channel_weights(self) -> jax.Array:
        return self.weights[:, None]

    def tilted(self, s: jax.Array) -> Self:
        return dataclasses.replace(self, rates=self.rates * jnp.exp(-s * self.weights))

    def transposed(self) -> Self:
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    @jax.jit
    def absolute(self) -> Self:
        sizes = jax.tree.map(abs, self)
        return dataclasses.replace(sizes, minus=1)

    def _restrict(self, vector: jax.Array) -> jax.Array:
        return vector if self.unknowns is None else vector[self.unknowns]

    def _metric(self) -> Any:
        # An off-diagonal unknown stands for two entries of ρ, which transposing must respect.
        return 2 - jnp.eye(self.dimension).ravel() if self.is_transposed else 1

    def to_matrix(self, x: jax.Array) -> Pair:
        if self.unknowns is not None:
            whole = jnp.zeros(self.dimension**2, x.dtype)
            x = whole.at[self.unknowns].set(x, unique_indices=True, indices_are_sorted=True)
        real, imaginary = hermitian.unpack(x / self._metric())
        if self.minus > 0:
            imaginary = jnp.triu(-imaginary) + jnp.tril(imaginary)
        return real, imaginary

    def to_vector(self, matrix: Pair) -> Any:
        return jax.tree.map(
            lambda real, imag: self._restrict(hermitian.pack(real, imag) * self._metric()), *matrix
        )

    def _sandwich(self, jump: _Operator, adjoint: _Operator, x: Pair) -> Pair:
        outer = adjoint if self.is_transposed else jump
        return outer.times(_dagger(outer.times(x, self.minus), self.minus), self.minus)

    def _apply(self, x: Pair) -> Any:
        """W x = Z + Z†, so that every product has the operator on the left."""
        minus = self.minus

        def add_channel(half: Pair, channel: Any) -> tuple[Pair, None]:
            jump, adjoint, rate = channel
            real, imaginary = self._sandwich(jump, adjoint, x)
            if self.is_exact:
                lost = adjoint.times(jump.times(x, minus), minus)
                real, imaginary = real - lost[0], imaginary - lost[1]
            return _add(half, (real * (rate / 2), imaginary * (rate / 2))), None

        half = (self.drift_adjoint if self.is_transposed else self.drift).times(x, minus)
        channels = self.jumps, self.adjoints, self.rates
        half = jax.lax.scan(add_channel, half, channels)[0]
        return self.to_vector(_add(half, _dagger(half, minus)))

    @jax.jit
    def apply(self, x: jax.Array) -> jax.Array:
        return self._apply(self.to_matrix(x))

    def apply_compensated(self, x: jax.Array) -> DoubleDouble:
        return self._apply(jax.tree.map(DoubleDouble.of, self.to_matrix(x)))

    @jax.jit
    def channels(self, x: jax.Array) -> jax.Array:
        matrix = self.to_matrix(x)
        jumped = jax.vmap(lambda a, b: self.to_vector(self._sandwich(a, b, matrix)))
        return self.rates[:, None] * jumped(self.jumps, self.adjoints)
