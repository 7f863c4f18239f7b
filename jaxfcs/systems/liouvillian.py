"""A master equation given by its superoperators."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxfcs.limits import require_memory
from jaxfcs.precision import complex_dtype, epsilon
from jaxfcs.status import InputError
from jaxfcs.systems import base, convert, counted_terms, hermitian
from jaxfcs.systems.base import Condition, FiniteSystem, Parts, size_of
from jaxfcs.systems.generator import Generator
from jaxfcs.tracing import detach, namespace, while_loop

# Wide enough for generators that were assembled in single precision, as qutip.piqs does.
_TOLERANCE = 1e-6
_LARGEST_KEPT_WHOLE = 256


class Liouvillian(FiniteSystem):
    """A generator W and the jump terms in it that are counted: W_s = W + Σ (e^(−s w_k) − 1) J_k.

    Entries of ρ that are linked to no population and to no decay are left out, as are the unused
    ones of `qutip.piqs`. A trace defect up to 1e-6 of a column is repaired, and enters the error
    estimate.

    Args:
        generator: the whole of W, `(d², d²)`, acting on column-stacked ρ as in QuTiP.
        jumps: the counted terms J_k of W, rates included, each `(d², d²)`.
        weights: real w_k, one for each jump; 1 by default.

    >>> decay = np.zeros((4, 4)); decay[3, 0] = 1
    >>> Liouvillian(decay - np.diag([1, 0.5, 0.5, 0]), [decay]).dimension
    2
    """

    _matrix: Any
    _jumps: Any
    weights: Any
    _dimension: int = eqx.field(static=True)
    _support: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, generator: Any, jumps: Any, weights: Any = None) -> None:
        terms = convert.as_list(jumps, "jumps")
        if not terms:  # nothing is counted, but the states are still of use
            terms = [scipy.sparse.csr_array(_as_superoperator(generator, "generator").shape)]
            weights = weights if np.size(weights) else None
        names = ["generator", *(f"jumps[{index}]" for index in range(len(terms)))]
        matrices = list(map(_as_superoperator, [generator, *terms], names))
        for name, matrix in zip(names, matrices, strict=True):
            if matrix.shape != matrices[0].shape:
                raise InputError(
                    f"{name} must be a superoperator of the generator's shape "
                    f"{matrices[0].shape}, got {matrix.shape}."
                )
        self._dimension = math.isqrt(matrices[0].shape[0])
        support = _support(matrices, self._dimension)
        self._support = tuple(support.tolist())
        require_memory(
            64 * len(matrices) * len(support) ** 2,
            f"generator, with {len(support)} unknowns,",
            "Give the operators to Lindblad, which has sparse and matrix-free solvers.",
        )
        stacked = _mirror(support, self._dimension)
        whole, *counted = (convert.as_array(m[stacked][:, stacked], "generator") for m in matrices)
        self._matrix = convert.frozen(whole, complex_dtype())
        self._jumps = convert.stack(counted)
        self.weights = convert.per_jump(weights, "weights", len(terms))
        self._check()

    @property
    def dimension(self) -> int:
        return self._dimension

    @property
    def _populations(self) -> np.ndarray:
        return np.array(self._support) % (self.dimension + 1) == 0

    @property
    def _partners(self) -> np.ndarray:
        """Where ρ_ji is, for each ρ_ij."""
        return np.searchsorted(self._support, _mirror(np.array(self._support), self.dimension))

    def _conditions(self) -> list[Condition]:
        def keeps_trace(matrix: Any) -> Any:
            columns = size_of(matrix).sum(0)
            defect = size_of(matrix[self._populations].sum(0))
            return (defect <= _TOLERANCE * columns + 64 * epsilon() * columns.max()).all()

        def keeps_hermiticity(matrix: Any) -> Any:
            mirrored = matrix[..., self._partners, :][..., self._partners].conj()
            return size_of(matrix - mirrored).max() <= _TOLERANCE * size_of(matrix).max()

        return [
            base.finite("generator", self._matrix),
            base.finite("jumps", self._jumps),
            base.finite("weights", self.weights),
            Condition(
                keeps_trace,
                self._matrix,
                "generator does not preserve the trace. It must be the whole generator, jump "
                "terms included, acting on column-stacked ρ.",
            ),
            Condition(keeps_hermiticity, self._matrix, "generator must keep ρ Hermitian."),
            Condition(keeps_hermiticity, self._jumps, "jumps must keep ρ Hermitian, as LρL† does."),
            Condition(_are_jump_terms, self, _why_not_jump_terms),
        ]

    def _examine_jumps(self) -> counted_terms.Findings:
        layout = counted_terms.ChoiLayout.of(self.dimension, np.array(self._support), self._used())
        return counted_terms.examine(self._matrix, self._jumps, self.weights != 0, layout)

    def _is_dissipative(self) -> Any:
        return self._matrix.diagonal().real.any()

    def _in_real_basis(self, matrix: Any) -> Any:
        def element(i: Any, j: Any, k: Any, m: Any) -> hermitian.Pair:
            columns = matrix if k is indices[2] else matrix[..., self._partners]
            return columns.real, columns.imag

        indices = hermitian.outer_indices(self.dimension, np.array(self._support))
        return hermitian.real_entries(element, indices)

    def _used(self) -> Any:
        """Which unknowns take part. An idle level still counts if any of its coherences does."""
        matrix = detach(self._matrix)
        xp, linked = namespace(matrix), (matrix != 0) | (matrix != 0).T

        def spread(reached: Any) -> Any:
            return reached | (linked & reached).any(1)

        seeds = (matrix.diagonal().real != 0) | (self._populations & linked.any(1))
        touched = while_loop(lambda reached: (spread(reached) != reached).any(), spread, seeds)
        level = np.array(self._support) // self.dimension
        same_level = level[:, None] == np.arange(self.dimension)
        level_used = (touched[:, None] & same_level).any(0)
        return xp.where(self._populations, level_used[level], touched)

    def _generator_at_instant(self) -> Generator:
        return self._assemble(self._parts_on(np.ones(len(self._support), bool)), None)

    def _parts(self) -> Parts:
        return self._parts_on(self._used())

    def _parts_on(self, used: Any) -> Parts:
        matrix = self._in_real_basis(self._matrix)
        xp, trace = namespace(matrix), self._populations & used
        share = abs(detach(matrix)) * trace[:, None]
        total = share.sum(0)
        repair = share * ((matrix * trace[:, None]).sum(0) / xp.where(total > 0, total, 1))
        # Unused unknowns decay on their own, so that they neither matter nor look stationary.
        idle = xp.diag(~used * abs(detach(matrix)).max())
        return {
            "matrix": matrix - repair - idle,
            "magnitude": abs(matrix) + abs(repair) / epsilon() + idle,
            "jumps": self._in_real_basis(self._jumps),
            "weights": self.weights,
            "trace": trace.astype(matrix.dtype),
            "validity": xp.where(self._is_valid(), 1, -1).astype(matrix.dtype).reshape(1),
        }

    def _assemble(self, parts: Parts, unknowns: np.ndarray | None) -> Generator:
        kept = slice(None) if unknowns is None else unknowns
        matrix, magnitude, jumps = (
            parts[name][..., kept, :][..., kept] for name in ("matrix", "magnitude", "jumps")
        )
        rates = np.ones(len(jumps), jumps.dtype)
        return Generator(matrix, magnitude, jumps, rates, parts["weights"], parts["trace"][kept])

    def _margins(self, parts: Parts) -> list[Any]:
        return list(parts["validity"])

    def _tilted(self, s: jax.Array) -> jax.Array:
        tilted = self._matrix + jnp.tensordot(jnp.expm1(-s * self.weights), self._jumps, 1)
        stacked = _mirror(np.array(self._support), self.dimension)
        whole = jnp.zeros((self.dimension**2,) * 2, tilted.dtype)
        return whole.at[np.ix_(stacked, stacked)].set(tilted)

    def _to_state(self, vector: Any) -> Any:
        whole = jnp.zeros((*vector.shape[:-1], self.dimension**2), vector.dtype)
        return hermitian.to_matrix(whole.at[..., np.array(self._support)].set(vector))

    def _to_vector(self, state: Any) -> Any:
        return hermitian.to_vector(state)[..., np.array(self._support)] * self._used()


def _are_jump_terms(system: Liouvillian) -> Any:
    findings = system._examine_jumps()
    return (findings.has_only_jumps & findings.has_positive_rates & findings.is_in_generator).all()


def _why_not_jump_terms(system: Liouvillian) -> str:
    causes = (
        "holds a no-jump part, as a whole dissipator does. Count only γ LρL†, which in QuTiP is "
        "sprepost(c, c.dag()).",
        "has negative rates. Give each direction its own term, and put the sign in weights.",
        "is not part of generator: without the counted terms it has negative rates. Each must be "
        "the very term γ LρL† that generator holds, rate included.",
    )
    test, term = np.argwhere(~np.array(system._examine_jumps()))[0]
    return f"jumps[{term}] {causes[test]}"


def _mirror(index: np.ndarray, dimension: int) -> np.ndarray:
    """Between row-stacked and column-stacked positions."""
    return index % dimension * dimension + index // dimension


def _as_superoperator(value: Any, name: str) -> Any:
    value = convert.unwrap(value)
    sparse = scipy.sparse.issparse(value)
    matrix = scipy.sparse.csr_array(value) if sparse else convert.as_matrix(value, name)
    rows, columns = matrix.shape
    if rows != columns or math.isqrt(rows) ** 2 != rows:
        raise InputError(f"{name} must be a superoperator of shape (d², d²), got {matrix.shape}.")
    return matrix


def _support(matrices: list[Any], dimension: int) -> np.ndarray:
    """The entries of ρ to store: of large sparse input, only those in use."""
    if dimension**2 <= _LARGEST_KEPT_WHOLE or not all(map(scipy.sparse.issparse, matrices)):
        return np.arange(dimension**2)
    component = connected_components(sum(abs(m) for m in matrices), directed=False)[1]
    seeds = hermitian.populations(dimension) | (matrices[0].diagonal().real != 0)
    used = np.flatnonzero(np.isin(component, component[seeds]))
    return np.union1d(used, _mirror(used, dimension))
