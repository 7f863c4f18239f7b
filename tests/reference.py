"""Independent answers: stored 256-bit cumulants, and the same computed with mpmath."""

import json
from math import factorial
from pathlib import Path

import mpmath
import numpy as np

import jaxfcs as fcs

CASES = json.loads((Path(__file__).parent / "data" / "reference-cumulants.json").read_text())
WELL_CONDITIONED = [case for case in CASES if not case["ill_conditioned"]]
KERR = [case for case in CASES if case["ill_conditioned"]]


def name_of(case):
    return case["name"]


def operators_of(case):
    def dense(entries):
        matrix = np.zeros((case["dimension"],) * 2, complex)
        for row, column, real, imaginary in entries:
            matrix[row, column] = real + 1j * imaginary
        return matrix

    return dense(case["hamiltonian"]), np.array([dense(jump) for jump in case["jumps"]])


def system_of(case):
    return fcs.Lindblad(*operators_of(case), case["rates"], case["weights"])


def assert_honest(values, errors, exact):
    """The true error is at most ten times the estimate, beyond a few units in the last place."""
    assert np.all(abs(np.asarray(values) - exact) <= 10 * errors + 4 * np.spacing(np.abs(exact)))


def random_matrix(rng, size):
    return rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))


def random_unitary(seed, size):
    return np.linalg.qr(random_matrix(np.random.default_rng(seed), size))[0]


def random_system(seed, size=3, weights=(1.0, -0.5)):
    rng = np.random.default_rng(seed)
    matrix, jumps = random_matrix(rng, size), [random_matrix(rng, size) for _ in weights]
    return fcs.Lindblad(matrix + matrix.conj().T, jumps, rng.uniform(0.2, 1, len(jumps)), weights)


def transformed(system, unitary):
    hamiltonian, jumps = (
        unitary @ x @ unitary.conj().T for x in (system.hamiltonian, system.jumps)
    )
    return fcs.Lindblad(hamiltonian, jumps, system.rates, system.weights)


def superoperators(system, number=lambda x: x):
    """Column-stacked W and jump terms, from the textbook Kronecker products."""
    hamiltonian, eye = number(system.hamiltonian), np.eye(system.dimension, dtype=int)
    generator, terms = -1j * (np.kron(eye, hamiltonian) - np.kron(hamiltonian.T, eye)), []
    for jump, rate in zip(number(system.jumps), system.rates.tolist(), strict=True):
        loss = jump.conj().T @ jump
        terms.append(np.kron(jump.conj(), jump) * rate)
        generator = generator + terms[-1] - (np.kron(eye, loss) + np.kron(loss.T, eye)) * rate / 2
    return generator, terms


def eigenvalue_theta(system, s):
    generator, terms = superoperators(system)
    tilt = sum(np.expm1(-s * w) * term for w, term in zip(system.weights, terms, strict=True))
    return np.linalg.eigvals(generator + tilt).real.max()


def slope(function, x, step=1e-2):
    """A central difference of eighth order."""
    weights = enumerate([4 / 5, -1 / 5, 4 / 105, -1 / 280], 1)
    return sum(w * (function(x + k * step) - function(x - k * step)) for k, w in weights) / step


def cumulants(system, order, number=lambda x: x, invert=np.linalg.inv):
    """Rayleigh–Schrödinger perturbation theory, in any kind of number."""
    generator, terms = superoperators(system, number)
    trace = np.eye(system.dimension, dtype=int).ravel()
    generator[0] = trace
    inverse = invert(generator)
    tilts = [
        sum(t * w**m for w, t in zip(number(system.weights), terms, strict=True)) / factorial(m)
        for m in range(order + 1)
    ]
    states, theta = [inverse[:, 0]], [0]
    for n in range(1, order + 1):
        source = sum(tilts[n - j] @ states[j] for j in range(n))
        theta.append(trace @ source)
        rhs = sum(states[j] * theta[n - j] for j in range(n)) - source
        rhs[0] = 0
        states.append(inverse @ rhs)
    return np.array([float(theta[n].real * factorial(n)) for n in range(1, order + 1)])


def precise_cumulants(system, order):
    def invert(matrix):
        return np.array((mpmath.matrix(matrix.tolist()) ** -1).tolist())

    with mpmath.workdps(100):
        return cumulants(system, order, np.vectorize(mpmath.mpc, otypes=[object]), invert)


def as_lindblad(chain):
    """A classical process with a jump operator for each rate."""
    eye, present = np.eye(chain.dimension), chain.rates > 0
    jumps = [np.outer(eye[i], eye[j]) for _, i, j in np.argwhere(present)]
    return fcs.Lindblad(0 * eye, jumps, chain.rates[present], chain.weights[present])


def _precise_tilted(chain, s):
    rates, weights = (
        np.vectorize(mpmath.mpf, otypes=[object])(x) for x in (chain.rates, chain.weights)
    )
    gain = (rates * np.vectorize(mpmath.exp, otypes=[object])(-s * weights)).sum(0)
    return mpmath.matrix((gain - np.diag(rates.sum((0, 1)))).tolist())


def precise_classical_theta(chain, s):
    with mpmath.workdps(400):
        values = mpmath.eig(_precise_tilted(chain, mpmath.mpf(s)), right=False)
        return float(max(value.real for value in values))


def precise_classical_cumulants(chain, order):
    """Differences of the eigenvalue nearest zero, in 1500 digits, by Newton's method."""

    def theta(s):
        matrix, eye, root = _precise_tilted(chain, -s), mpmath.eye(chain.dimension), 0
        for _ in range(6 if s else 0):
            here, there = (mpmath.det(matrix - x * eye) for x in (root, root + step**2))
            root -= here * step**2 / (there - here)
        return root

    with mpmath.workdps(1500):
        step = mpmath.mpf(10) ** -250
        values = [theta(k * step) for k in range(order + 1)]
        return np.array(
            [float(mpmath.difference(values, n) / step**n) for n in range(1, order + 1)]
        )
