"""Elimination unrolled entry by entry, for small systems in large batches."""

from typing import Any, NamedTuple

import numpy as np

from jaxfcs.precision import by_precision, epsilon
from jaxfcs.solvers.factored import probe_vector
from jaxfcs.solvers.fusion_check import can_fuse
from jaxfcs.solvers.scalar import if_positive, is_zero, reciprocal
from jaxfcs.solvers.structure import Structure
from jaxfcs.systems.generator import Generator

LARGEST_UNROLLED = 12
_MOST_INPUTS = 600


class _Step(NamedTuple):
    """Swap two rows if `swap` is positive, then take `multiplier` times the first from the second."""

    first: int
    second: int
    swap: Any
    multiplier: Any


class Unrolled:
    """Gaussian elimination with pairwise pivoting, which no zero parameter can break.

    The equation `gauge` gives way to the trace condition, scaled down so far that it becomes a
    pivot only where nothing else can: used early, it would turn small populations into
    differences of numbers near one.
    """

    def __init__(self, generator: Generator, gauge: int) -> None:
        self.action, self._gauge = generator, gauge
        self._absolute = generator.absolute()
        scale = abs(generator.matrix.diagonal()).sum() * by_precision(2.0**-300, 2.0**-40)
        rows = generator.matrix.copy()
        rows[gauge] = generator.trace * scale
        self._steps: list[_Step] = []
        self._pivots: list[tuple[int, int, Any]] = []
        self._eliminate(rows)
        self._upper = rows

        unit = np.zeros(len(rows), object)
        unit[gauge] = scale
        state = self._substitute(unit)
        self._state = state * reciprocal(generator.trace @ state)
        probe = probe_vector(len(rows)).astype(object)
        probe[gauge] = 0
        self.defect = self.solve(probe)[1].sum() * reciprocal(probe.sum() or 1)

    def _eliminate(self, rows: np.ndarray) -> None:
        free_rows, free_columns = list(range(len(rows))), list(range(len(rows)))
        while free_columns:
            filled = ~np.vectorize(is_zero)(rows)
            column = min(free_columns, key=lambda c: _cost(filled[free_rows], c))
            first, *others = sorted(
                (row for row in free_rows if filled[row, column]),
                key=lambda row: (row == self._gauge, filled[row].sum()),
            ) or [free_rows[0]]
            for second in others:
                swap = abs(rows[second, column]) - abs(rows[first, column])
                pairs = [_swap(swap, a, b) for a, b in rows[[first, second]].T]
                top, bottom = np.array(pairs, object).T
                multiplier = bottom[column] / if_positive(abs(top[column]), top[column], 1)
                bottom[column] = 0
                rows[first] = top
                top = top.copy()
                top[column] = 0
                rows[second] = bottom - top * multiplier
                self._steps.append(_Step(first, second, swap, multiplier))
            self._pivots.append((first, column, reciprocal(rows[first, column])))
            rows[first, column] = 0
            free_rows.remove(first)
            free_columns.remove(column)

    def _substitute(self, rhs: np.ndarray) -> np.ndarray:
        rhs, solution = rhs.copy(), np.zeros(len(rhs), object)
        for first, second, swap, multiplier in self._steps:
            rhs[first], rhs[second] = _swap(swap, rhs[first], rhs[second])
            rhs[second] -= multiplier * rhs[first]
        for row, column, inverse in reversed(self._pivots):
            solution[column] = (rhs[row] - self._upper[row] @ solution) * inverse
        return solution

    def _slack(self, rhs: np.ndarray, solution: np.ndarray) -> np.ndarray:
        rounding = self._absolute.apply(abs(solution)) * epsilon()
        slack = abs(rhs - self.action.apply(solution)) + rounding
        slack[self._gauge] = 0
        return slack

    def stationary(self) -> tuple[np.ndarray, np.ndarray]:
        return self._state, self._slack(self._state * 0, self._state)

    def solve(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rhs = rhs.copy()
        rhs[self._gauge] = 0
        solution = self._substitute(rhs)
        solution = solution - self._state * (self.action.trace @ solution)
        return solution, self._slack(rhs, solution)

    def solve_adjoint(self, rhs: np.ndarray) -> np.ndarray:
        rhs = rhs - self.action.trace * (self._state @ rhs)
        solution = np.zeros(len(rhs), object)
        for row, column, inverse in self._pivots:
            solution[row] = (rhs[column] - self._upper[:, column] @ solution) * inverse
        for first, second, swap, multiplier in reversed(self._steps):
            solution[first] -= multiplier * solution[second]
            solution[first], solution[second] = _swap(swap, solution[first], solution[second])
        solution[self._gauge] = 0
        return solution


def _cost(filled: np.ndarray, column: int) -> int:
    """The entries touched in eliminating a column: the cheapest goes first."""
    rows = filled[filled[:, column]]
    dense = rows.all(axis=1, where=filled.any(0)) if len(rows) else np.zeros(0, bool)
    return len(rows) * int(rows[~dense].any(0).sum() + 1)


def _swap(swap: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return if_positive(swap, b, a), if_positive(swap, a, b)


def is_worth_unrolling(structure: Structure) -> bool:
    """Whether it beats LU; bench/crossover.py measures where that ends."""
    inputs = sum(int(mask.sum()) for mask in structure.pattern.values())
    return inputs <= _MOST_INPUTS and structure.size <= LARGEST_UNROLLED and can_fuse()
