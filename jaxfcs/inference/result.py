"""The result of a fit: uncertainties, and how it prints."""

import dataclasses
import math

import numpy as np
import scipy.special
from jaxtyping import Float

from jaxfcs.inference.measurement import Measurement
from jaxfcs.numerics.precision import by_precision


@dataclasses.dataclass(frozen=True, eq=False)
class FitResult:
    """What `fit` returns.

    Attributes:
        params: the best value of each parameter.
        errors: its standard error; infinite if the data cannot determine it.
        covariance: of the parameters, in the order of `params`.
        chi2: the sum of squared, whitened residuals.
        dof: the measured cumulants less the parameters that they determine.
        converged: whether a minimum was reached.
        minima: the parameters at each distinct minimum of equal quality, `params` first.
        predicted: the fitted cumulants, shaped like the measured ones.
        measurement: the data.
        notes: what to know before quoting the result.
    """

    params: dict[str, float]
    errors: dict[str, float]
    covariance: Float[np.ndarray, "parameters parameters"]
    chi2: float
    dof: int
    converged: bool
    minima: list[dict[str, float]]
    predicted: Float[np.ndarray, "*rows order"]
    measurement: Measurement
    notes: list[str]

    def __repr__(self) -> str:
        width = max(len("parameter"), *map(len, self.params))
        lines = [f"{'parameter':{width}}  {'value':>16}  {'error':>9}"]
        for name, value in self.params.items():
            lines.append(
                f"{name:{width}}  {_rounded(value, self.errors[name]):>16}  {self.errors[name]:>#9.2g}"
            )
        state = "converged" if self.converged else "did NOT converge"
        lines.append(f"chi2 = {self.chi2:.4g} for {self.dof} degrees of freedom; {state}")
        for other in self.minima[1:]:
            values = (f"{name} = {_rounded(x, self.errors[name])}" for name, x in other.items())
            lines.append(f"An equally good minimum: {', '.join(values)}")
        return "\n".join(lines + self.notes)


def _rounded(value: float, error: float) -> str:
    if not (0 < error < math.inf and value):
        return f"{value:.6g}"
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 10)}g}"


def covariance_from(jacobian: Float[np.ndarray, "residuals parameters"]) -> tuple[np.ndarray, int]:
    """(JᵀJ)⁻¹, infinite for each parameter that can change without changing the fit, and the rank."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1
    square = np.vstack([jacobian / norms, np.zeros((len(norms),) * 2)])
    _, values, directions = np.linalg.svd(square, full_matrices=False)
    flat = values <= by_precision(1e-8, 1e-4)
    spread = directions[~flat] / values[~flat, None] / norms
    covariance = spread.T @ spread
    free = np.flatnonzero(np.linalg.norm(directions[flat], axis=0) > by_precision(1e-5, 1e-2))
    covariance[free, :] = covariance[:, free] = 0
    covariance[free, free] = np.inf
    return covariance, int((~flat).sum())


def notes_on_errors(has_errors: bool, chi2: float, dof: int) -> list[str]:
    if not has_errors:
        meaning = (
            "come from the scatter about the fit"
            if dof > 0
            else "are unknown: nothing is left to scatter"
        )
        return [
            f"No errors were given. Each order is weighted by its typical size, and the errors {meaning}."
        ]
    if dof > 0 and (chance := scipy.special.chdtrc(dof, chi2)) < 1e-3:
        return [
            f"A chi2 this high has probability {chance:.1g}: doubt the model, the errors or the start."
        ]
    return []
