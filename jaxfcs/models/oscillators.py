"""Bosonic models: the two of Pigeon and Xuereb, and the large ones of the benchmarks."""

import numpy as np

from jaxfcs.gaussian.system import Gaussian
from jaxfcs.numerics.types import Number
from jaxfcs.operators import destroy, identity, number, sigmam, sigmap, site, tensor
from jaxfcs.systems.lindblad import Lindblad


def squeezed_pair(omega: Number, g: Number, gamma: Number) -> Gaussian:
    """H = ω(a₁†a₁ + a₂†a₂) + g(a₁a₂ + h.c.), each mode damped at rate γ; counts the first's photons."""
    return Gaussian(
        omega * np.eye(2),
        np.eye(2, 4),
        squeezing=g * (1 - np.eye(2)),
        rates=[gamma, gamma],
        weights=[1, 0],
    )


def kerr(
    detuning: Number, g: Number, gamma: Number, intensity: Number, cutoff: int = 150
) -> Lindblad:
    """H = −Δ a†a + g a†²a² + √I (a + a†) with Δ = ω_p − ω, on `cutoff` Fock states; counts losses."""
    a = destroy(cutoff)
    n = number(cutoff)
    hamiltonian = -detuning * n + g * (n * n - n) + intensity**0.5 * (a + a.T)
    return Lindblad(hamiltonian, [a], [gamma])


def jaynes_cummings(
    detuning: Number, drive: Number, g: Number = 14.0, cutoff: int = 151
) -> Lindblad:
    """H = −Δ(a†a + σ⁺σ⁻) + g(a†σ⁻ + aσ⁺) − (x g/2)(a + a†) with x = `drive`; a decays at rate 1."""
    mode = destroy(cutoff)
    a = tensor(mode, identity(2))
    exchange = tensor(mode, sigmap())
    excitations = site(number(cutoff), 0, [cutoff, 2]) + site(sigmap() @ sigmam(), 1, [cutoff, 2])
    hamiltonian = -detuning * excitations + g * (exchange + exchange.T) - drive * g / 2 * (a + a.T)
    return Lindblad(hamiltonian, [a])


def heat_engine(josephson: Number = 1.75, cutoff: int = 8) -> Lindblad:
    """A hot and a cold resonator joined by a Josephson junction; counts quanta from the hot bath."""
    hot, cold = (site(destroy(cutoff), index, 2) for index in (0, 1))
    phases, vectors = np.linalg.eigh(2 * (0.2 * (hot + hot.T) + 0.25 * (cold + cold.T)).real)
    hamiltonian = (
        5 * hot.T @ hot + cold.T @ cold - josephson * (vectors * np.cos(phases) @ vectors.T)
    )
    return Lindblad(hamiltonian, [hot, cold, hot.T, cold.T], [1.5, 1.05, 0.5, 0.05], [-1, 0, 1, 0])
