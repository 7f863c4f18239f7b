"""Where unrolling stops paying: scans of d-level ladders, unrolled and by LU."""

import numpy as np
from common import measure, print_machine

import jaxfcs as fcs
from jaxfcs.solvers.unrolled import solver as unrolled

if __name__ == "__main__":
    print_machine()
    print("unknowns   unrolled: first s, µs/point   LU: first s, µs/point")
    unrolled.LARGEST_UNROLLED = 100
    for levels in (2, 3, 4):
        grid = {"detuning": np.linspace(0, 2, 400), "intensity": np.linspace(0.1, 2, 400)}
        grid |= {"g": 0.3, "gamma": 1.0, "cutoff": levels}
        row = f"{levels**2:8}"
        for solver in ("auto", "dense"):
            first, warm, _ = measure(
                lambda g=grid, s=solver: fcs.scan(fcs.models.kerr, g, 4, solver=s, progress=False),
                2,
            )
            row += f" {first:19.1f} {1e6 * warm / 400**2:9.2f}"
        print(row, flush=True)
