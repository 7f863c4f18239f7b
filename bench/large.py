"""κ₁..κ₃ of large systems. Each case runs in its own process, so that its peak memory is its own.

The published values are from A. Daniel and M. Janovitch, QuantumFCS-Notebooks (MIT licence).
"""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sparse
from common import measure, once, peak_gigabytes, print_machine, qutip_cumulants, textbook_recursion
from scipy.sparse.linalg import splu

import jaxfcs as fcs
from jaxfcs.models import heat_engine, ising_chain, jaynes_cummings
from jaxfcs.operators import sigmax, site
from jaxfcs.solvers.multifrontal.solver import Multifrontal


def with_superlu(system):
    hamiltonian, eye = sparse.csr_array(system.hamiltonian), sparse.eye_array(system.dimension)
    generator, counted = -1j * (sparse.kron(eye, hamiltonian) - sparse.kron(hamiltonian.T, eye)), []
    for jump, rate in zip(map(sparse.csr_array, system.jumps), system.rates, strict=True):
        loss = jump.conj().T @ jump
        counted.append(rate * sparse.kron(jump.conj(), jump, "csr"))
        generator += counted[-1] - rate * (sparse.kron(eye, loss) + sparse.kron(loss.T, eye)) / 2
    trace = np.eye(system.dimension).ravel()
    factors = splu(sparse.vstack([sparse.csr_array(trace[None]), generator.tocsr()[1:]], "csc"))

    def jump(m, x):
        return sum(w**m * (term @ x) for w, term in zip(system.weights, counted, strict=True))

    return np.array(textbook_recursion(factors.solve, jump, trace, 3))


def with_qutip(system):
    return qutip_cumulants(system, sparse=False)


def run(system, published=None, peer=None, repeats=3):
    def planned():
        solver = system.backend.ranked("auto")[0]
        return solver.fronts().flops if isinstance(solver, Multifrontal) else None

    planning, flops = once(planned)
    first, warm, result = measure(lambda: fcs.cumulants(system, 3, full_output=True), repeats)
    print(
        f"  {result.solver}: {result.cumulants}, estimated relative error "
        f"{abs(result.error / result.cumulants).max():.0e}"
    )
    print(
        f"  planning {planning:.1f} s, compiling {first - warm:.1f} s, warm {warm:.2f} s, peak "
        f"{peak_gigabytes():.1f} GB"
    )
    if published:
        print(
            f"  against the published values: "
            f"{abs(result.cumulants[: len(published)] / np.array(published) - 1).max():.1e}"
        )
    if flops:
        matrix = np.random.default_rng(0).normal(size=(5000, 5000))
        rate = 2 / 3 * 5000**3 / measure(lambda: jax.lax.linalg.lu(matrix), 2)[1]
        print(
            f"  {flops / 1e9:.0f} Gflop to factor; over the whole call, {flops / warm / rate:.0%} "
            f"of dense LU's {rate / 1e9:.0f} Gflop/s"
        )
    if peer:
        seconds, expected = once(lambda: peer(system))
        print(
            f"  {seconds / warm:.1f}× {peer.__name__} ({seconds:.1f} s, differs by "
            f"{abs(expected / result.cumulants - 1).max():.0e}); first call "
            f"{(planning + first) / seconds:.2f}× its time"
        )


def kerr():
    cases = json.loads(
        (Path(__file__).parents[1] / "tests/data/reference-cumulants.json").read_text()
    )
    for case, intensity in zip(
        (c for c in cases if c["ill_conditioned"]), (3.0, 4.0, 6.0, 8.0), strict=True
    ):
        system, exact = fcs.models.kerr(1.0, 0.01, 0.5, intensity), np.array(case["cumulants"])
        first, warm, result = measure(lambda s=system: fcs.cumulants(s, 3, full_output=True), 1)
        print(
            f"  I = {intensity}: error {abs(result.cumulants / exact - 1).max():.0e}, estimate "
            f"{abs(result.error / exact).max():.0e}; first {first:.1f} s, warm {warm:.2f} s, peak "
            f"{peak_gigabytes():.1f} GB"
        )


def gradient():
    def spins(p):
        chain = ising_chain(1.0, p[0], 1.0)
        fields = sum(p[4 + i] * site(sigmax(), i, 6) for i in range(6))
        return fcs.Lindblad(chain.hamiltonian + fields / 10, chain.jumps, [*p[1:4], 1, 1, 1])

    def cavity(p):
        system, n = fcs.models.kerr(p[0], p[1] / 100, p[2] / 2, 2 * p[3]), np.arange(150) / 150
        shifts = sum(p[k] * np.diag(n ** (k - 1)) for k in range(4, 10))
        return fcs.Lindblad(system.hamiltonian + shifts, system.jumps, system.rates)

    point = np.linspace(0.8, 1.2, 10)
    for model in (spins, cavity):
        solver = fcs.plan(model, {"p": point})

        def third(p, model=model, solver=solver):
            return fcs.cumulants(model(p), 3, solver=solver, full_output=True)

        value = jax.jit(third)
        both = jax.jit(jax.grad(lambda p, f=third: ((r := f(p)).cumulants[2], r), has_aux=True))
        (_, alone, _), (first, warm, _) = (measure(lambda f=f: f(point), 3) for f in (value, both))
        print(
            f"  {solver.solver}: value {alone:.2f} s; with its gradient {warm / alone:.2f}× that "
            f"(first {first:.0f} s)"
        )


CASES = {
    "engine": lambda: run(heat_engine(), [-0.0035354, 0.0146548], with_qutip),
    "ising6": lambda: run(ising_chain(1.0, 0.5, 1.0, 6), peer=with_superlu),
    "ising10": lambda: run(ising_chain(1.0, 0.5, 1.0, 10), repeats=1),
    "jc150a": lambda: run(
        jaynes_cummings(0.55, 0.60), [0.1085415, 2.496091, 181.0415], with_superlu
    ),
    "jc150b": lambda: run(
        jaynes_cummings(0.70, 0.62), [13.33828, 1.310747e6, 1.501546e11], with_superlu
    ),
    "jc500": lambda: run(
        jaynes_cummings(0.55, 1.44, cutoff=501), [340.3234, 3.977667e6, -1.171845e12], repeats=1
    ),
    "kerr": kerr,
    "gradient": gradient,
}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        print(sys.argv[1], end=": ")
        print_machine()
        CASES[sys.argv[1]]()
    else:
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, "-u", __file__, name], check=True)
