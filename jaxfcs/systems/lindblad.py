"""A master equation given by a Hamiltonian and jump operators."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxfcs.limits import require_memory
from jaxfcs.precision import complex_dtype
from jaxfcs.status import InputError
from jaxfcs.systems import base, convert, hermitian
from jaxfcs.systems.base import Condition, FiniteSystem, Parts
from jaxfcs.systems.generator import Generator
from jaxfcs.systems.hermitian import Pair, pick
from jaxfcs.tracing import detach, namespace

_LEAST_BYTES_PER_ENTRY = 1600  # of ρ, for the most frugal solver
_LARGEST_GATHERED = 128
_LARGEST_PRODUCT = 2**15


class Lindblad(FiniteSystem):
    """W[ρ] = −i[H, ρ] + Σ γ_k (L_k ρ L_k† − ½{L_k†L_k, ρ}), counting K = Σ w_k K_k.

    Operators are arrays, nested lists, SciPy sparse matrices, QuTiP `Qobj` or dynamiqs `QArray`.

    Args:
        hamiltonian: H, `(d, d)` and Hermitian.
        jumps: the operators L_k, each `(d, d)`.
        rates: γ_k ≥ 0, one for each jump; 1 by default.
        weights: real w_k, one for each jump; 1 by default.

    >>> Lindblad([[0, 1], [1, 0]], [[[0, 0], [1, 0]]], rates=[4]).dimension
    2
    """

    hamiltonian: Any
    jumps: Any
    rates: Any
    weights: Any
    _rounding: float = eqx.field(static=True, repr=False)

    def __init__(
        self, hamiltonian: Any, jumps: Any, rates: Any = None, weights: Any = None
    ) -> None:
        convert.refuse_superoperator(hamiltonian, "hamiltonian")
        convert.refuse_superoperator(jumps, "jumps")
        named = {f"jumps[{k}]": jump for k, jump in enumerate(convert.as_jumps(jumps))}
        for name, jump in named.items():
            convert.refuse_superoperator(jump, name)
        convert.check_same_factors({"hamiltonian": hamiltonian, **named})
        hamiltonian = convert.unwrap(hamiltonian)
        side = max(getattr(hamiltonian, "shape", ()), default=0)
        require_memory(
            _LEAST_BYTES_PER_ENTRY * side**2, f"a system of dimension {side}", "Use fewer states."
        )
        matrix = convert.as_matrix(hamiltonian, "hamiltonian")
        _refuse_generator(matrix)
        operators = [convert.as_matrix(jump, name, len(matrix)) for name, jump in named.items()]
        self.hamiltonian = convert.frozen(matrix, complex_dtype())
        self.jumps = convert.stack(operators)
        self.rates = convert.per_jump(rates, "rates", len(operators))
        self.weights = convert.per_jump(weights, "weights", len(operators))
        self._rounding = base.rounding_of(matrix)
        self._check()

    @property
    def dimension(self) -> int:
        return self.hamiltonian.shape[-1]

    @property
    def _populations(self) -> np.ndarray:
        return hermitian.populations(self.dimension)

    def _conditions(self) -> list[Condition]:
        names = ("hamiltonian", "jumps", "rates", "weights")
        return [
            *(base.finite(name, getattr(self, name)) for name in names),
            base.hermitian("hamiltonian", self.hamiltonian, self._rounding),
            base.non_negative("rates", self.rates),
        ]

    def _is_dissipative(self) -> Any:
        return (self.jumps.any((1, 2)) & (self.rates != 0)).any()

    def _parts(self) -> Parts:
        return {
            "h_real": self.hamiltonian.real,
            "h_imag": self.hamiltonian.imag,
            "l_real": self.jumps.real,
            "l_imag": self.jumps.imag,
            "rates": self.rates,
            "weights": self.weights,
        }

    def _assemble(self, parts: Parts, unknowns: np.ndarray | None) -> Generator:
        return assemble(parts, unknowns)

    def _margins(self, parts: Parts) -> list[Any]:
        real, imaginary = parts["h_real"], parts["h_imag"]
        size = abs(real) + abs(imaginary)
        tolerance = base.symmetry_tolerance(size.sum(), np.triu(size, 1).sum(), self._rounding)
        defect = np.triu(abs(real - real.T) + abs(imaginary + imaginary.T)).sum()
        return [tolerance - defect, *parts["rates"]]

    def _count_couplings(self, pattern: Parts) -> float:
        per_row = (pattern["l_real"] | pattern["l_imag"]).sum(-1, dtype=float)
        loss = min((per_row**2).sum(), self.dimension**2)
        drift = (pattern["h_real"] | pattern["h_imag"]).sum() + loss
        return 2 * self.dimension * drift + (per_row.sum(-1) ** 2).sum()

    def _couplings(self, parts: Parts) -> Any:
        def sparse(real: Any, imaginary: Any) -> Any:
            return scipy.sparse.csr_array(real + 1j * imaginary)

        def entries(superoperator: Any) -> Any:
            return abs(hermitian.sparse_in_real_basis(superoperator, self.dimension))

        jumps = list(map(sparse, parts["l_real"], parts["l_imag"]))
        hamiltonian = sparse(*hermitian.symmetrised(parts["h_real"], parts["h_imag"]))
        drift = -1j * hamiltonian - sum(j.conj().T @ j for j in jumps)
        eye = scipy.sparse.eye_array(self.dimension)
        kron = scipy.sparse.kron
        total = entries(kron(drift, eye, "csr") + kron(eye, drift.conj(), "csr"))
        return sum((entries(kron(j, j.conj(), "csr")) for j in jumps), total)

    def _tilted(self, s: jax.Array) -> jax.Array:
        real, imaginary = no_jump_part(self._parts())
        drift, eye = real + 1j * imaginary, jnp.eye(self.dimension)
        factors = self.rates * jnp.exp(-s * self.weights)
        jumps = jnp.einsum("c,cjl,cik->jilk", factors, self.jumps.conj(), self.jumps)
        return jnp.kron(eye, drift) + jnp.kron(drift.conj(), eye) + jumps.reshape(eye.size, -1)

    def _to_state(self, vector: Any) -> Any:
        return hermitian.to_matrix(vector)

    def _to_vector(self, state: Any) -> Any:
        return hermitian.to_vector(state)


def _refuse_generator(hamiltonian: Any) -> None:
    """A plain array shows that it is a generator by keeping the trace of ρ."""
    side = math.isqrt(len(hamiltonian))
    if side**2 != len(hamiltonian) or not isinstance(hamiltonian, np.ndarray):
        return
    tolerance = 1e-6 * abs(1.0 * hamiltonian).max()
    keeps_trace = abs(hamiltonian[hermitian.populations(side)].sum(0)).max() <= tolerance
    if keeps_trace and abs(1.0 * hamiltonian - hamiltonian.conj().T).max() > 1e3 * tolerance:
        raise InputError(
            "hamiltonian must be Hermitian, but looks like a superoperator. For a whole "
            "generator use Liouvillian(generator, jumps)."
        )


def without_offset(parts: Parts) -> Parts:
    """Hρ − ρH cancels a common energy only after each product has been rounded."""
    real = parts["h_real"]
    offset = hermitian.common_offset(detach(real).diagonal())
    return parts | {"h_real": real - offset * namespace(real).eye(len(real), dtype=real.dtype)}


def no_jump_part(parts: Parts) -> Pair:
    """G = −iH − ½ Σ γ L†L."""
    real, imaginary, rates = parts["l_real"], parts["l_imag"], parts["rates"][:, None, None]
    cross = real.swapaxes(1, 2) @ imaginary
    loss_real = real.swapaxes(1, 2) @ real + imaginary.swapaxes(1, 2) @ imaginary
    loss_imaginary = cross - cross.swapaxes(1, 2)
    h_real, h_imag = hermitian.symmetrised(parts["h_real"], parts["h_imag"])
    return h_imag - (rates * loss_real).sum(0) / 2, -h_real - (rates * loss_imaginary).sum(0) / 2


def jump_entries(parts: Parts, indices: tuple[Any, ...]) -> Any:
    """Real-basis entries of each ρ → LρL†."""
    real, imaginary = parts["l_real"], parts["l_imag"]

    def element(i: Any, j: Any, k: Any, m: Any) -> Pair:
        a, b = pick(real, i, k), pick(imaginary, i, k)
        c, d = pick(real, j, m), pick(imaginary, j, m)
        return a * c + b * d, b * c - a * d

    return hermitian.real_entries(element, indices)


def drift_entries(parts: Parts, indices: tuple[Any, ...]) -> Any:
    """Real-basis entries of ρ → Gρ + ρG†, at a list of positions."""
    real, imaginary = no_jump_part(parts)

    def element(i: Any, j: Any, k: Any, m: Any) -> Pair:
        left, right = j == m, i == k
        return real[i, k] * left + real[j, m] * right, imaginary[i, k] * left - imaginary[
            j, m
        ] * right

    return hermitian.real_entries(element, indices)


def assemble(parts: Parts, unknowns: np.ndarray | None) -> Generator:
    dimension, rates = len(parts["h_real"]), parts["rates"]
    trace = hermitian.populations(dimension)[slice(None) if unknowns is None else unknowns]
    jumps = jump_entries(parts, hermitian.outer_indices(dimension, unknowns))
    jumps = jumps.reshape(len(rates), len(trace), len(trace))
    drift, flat = _drift_matrix(parts, unknowns, len(trace)), jumps.reshape(len(rates), -1)
    matrix = drift + (rates @ flat).reshape(drift.shape)
    magnitude = abs(drift) + (rates @ abs(flat)).reshape(drift.shape)
    return Generator(
        matrix, magnitude, jumps, rates, parts["weights"], (1 * trace).astype(rates.dtype)
    )


def drift_planes(parts: Parts) -> Any:
    """The numbers that `hermitian.drift_terms` points into, and then a zero."""
    real, imaginary = no_jump_part(parts)
    planes = [x.ravel() for x in (real, imaginary, -real, -imaginary)]
    return namespace(planes).concatenate([*planes, np.zeros(1, real.dtype)])


def _drift_matrix(parts: Parts, unknowns: np.ndarray | None, size: int) -> Any:
    planes = drift_planes(parts)
    places, sources = hermitian.drift_terms(len(parts["h_real"]), unknowns)
    if namespace(planes) is jnp and size > _LARGEST_GATHERED:
        flat = jnp.zeros(size**2, planes.dtype)
        return flat.at[places].add(planes[sources], indices_are_sorted=True).reshape(size, size)
    if namespace(planes) is jnp and len(planes) * size**2 <= _LARGEST_PRODUCT:
        selection = np.zeros((len(planes), size**2), planes.dtype)
        np.add.at(selection, (sources, places), 1)
        plus, minus = np.split(selection[:-1], 2)
        return (planes[: len(plus)] @ (plus - minus)).reshape(size, size)
    # No entry has more than two terms, and XLA gathers ten times faster than it scatters.
    table = np.full((2, size**2), len(planes) - 1, np.int32)
    table[(np.diff(places, prepend=-1) == 0).astype(int), places] = sources
    return (planes[table[0]] + planes[table[1]]).reshape(size, size)
