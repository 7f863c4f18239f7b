"""Cumulants at a block of points: the tuned path first, then the general one where it falls short."""

from typing import Any

import jax
import numpy as np

from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import real_dtype
from jaxfcs.scans.devices import Batch, batch_for, map_points
from jaxfcs.scans.grid import Points
from jaxfcs.scans.job import STATUS, Results, Variable
from jaxfcs.scans.source import Source, stack
from jaxfcs.solvers.choice import Choice, choices, is_compact, is_small, point_bytes
from jaxfcs.solvers.plans import plan_for
from jaxfcs.statistics.cumulants import best_attempt
from jaxfcs.statistics.estimate import estimate
from jaxfcs.statistics.mixtures import (
    FROM_START,
    estimate_from,
    estimate_if_all_agree,
    prepare_start,
)
from jaxfcs.statistics.tuned import is_unrolled
from jaxfcs.statistics.verdict import Estimate
from jaxfcs.status import Status, has_value
from jaxfcs.systems.base import FiniteSystem, System
from jaxfcs.systems.model import layout_of

_RETRY_BATCH = 256
_FEW = 2048


class CumulantJob:
    is_opaque = False

    def __init__(
        self, source: Source, order: int, method: str, solver: str, initial_state: Any, share: int
    ) -> None:
        self.source, self._order, self._method, self._solver = source, order, method, solver
        example = source.samples[0]
        self._start = None if initial_state is None else prepare_start(example, initial_state)
        planned = plan_for(source.samples, solver)._choices if source.is_uniform else ()
        self._plan = tuple(
            w for w in planned if w.solver != "unrolled" or is_unrolled(w, order, method)
        )
        self._retries = choices(example, solver) if is_small(example) else None
        if isinstance(example, FiniteSystem) and self._retries is not None:
            self._retries.append(Choice(FROM_START))
        self._batch: Batch | None = None
        if self._plan and is_compact(example, self._plan[0]):
            share = share if source.trace() else min(share, _RETRY_BATCH)
            self._batch = batch_for(point_bytes(example, self._plan[0]), share)
        self.points_per_call = self._batch.size if self._batch else 1
        by_order = Variable(("order",), (order,), real_dtype())
        self.variables = {"cumulants": by_order, "error": by_order, "status": STATUS}
        self.coordinates = {"order": np.arange(1, order + 1)}
        self.attributes = {
            "method": method,
            "solver": self._plan[0].solver if self._plan else solver,
        }

    def identity(self) -> list[Any]:
        return [] if self._start is None else [self._start]

    def __call__(self, points: Points) -> Results:
        if self._batch is None:
            result = self._one_by_one(points, self._plan)
        else:
            result = self._retry(points, self._batched(points, self._plan[0], self._batch))
        return {"cumulants": result.cumulants, "error": result.error, "status": result.status}

    def _retry(self, points: Points, result: Estimate) -> Estimate:
        ways: list[Any] = [None] if self._retries is None else self._retries
        for way in ways:
            is_open = ~result.is_settled()
            if way is not None and way.solver == FROM_START:
                is_open &= ~has_value(result.status)
            if not len(unsettled := np.flatnonzero(is_open)):
                break
            # For a few points, compiling the careful way alone is quicker than trying both.
            outdone = way is not None and not way.careful and way._replace(careful=True) in ways
            if way == self._plan[0] or (outdone and len(unsettled) <= _FEW):
                continue
            subset = {name: values[unsettled] for name, values in points.items()}
            if way is None:
                again = self._one_by_one(subset, self._plan[1:])
            else:
                batch = batch_for(point_bytes(self.source.samples[0], way), _RETRY_BATCH)
                again = self._batched(subset, way, batch)
            better = again.improves_on(Estimate(*(field[unsettled] for field in result)))
            result = jax.tree.map(np.array, result)
            for field, improved in zip(result, again, strict=True):
                field[unsettled[better]] = improved[better]
        return result

    @full_precision
    def _estimate(self, system: System, way: Choice) -> Estimate:
        if way.solver == FROM_START and self._start is None:
            return estimate_if_all_agree(system, self._order, self._method)  # type: ignore[arg-type]
        if way.solver == FROM_START:
            return estimate_from(system, self._order, self._method, self._start)
        return estimate(system, self._order, self._method, way)

    def _batched(self, points: Points, way: Choice, batch: Batch) -> Estimate:
        def solve(system: System, _: Any) -> Estimate:
            return self._estimate(system, way)

        start = None if self._start is None else self._start.tobytes()
        key = (self._order, self._method, way, start)
        if self.source.is_traceable:
            return self.source.map(solve, points, batch, key)
        systems, example = list(self.source.systems(points)), self.source.samples[0]
        alike = [layout_of(system) == layout_of(example) for system in systems]
        stacked = stack([s if ok else example for s, ok in zip(systems, alike, strict=True)])
        result = jax.tree.map(np.array, map_points(key, solve, stacked, (), batch))
        for index in np.flatnonzero(np.logical_not(alike)):
            for field, value in zip(result, self._single(systems[index], ()), strict=True):
                field[index] = value
        return result

    def _one_by_one(self, points: Points, planned: tuple[Choice, ...]) -> Estimate:
        return stack([self._single(system, planned) for system in self.source.systems(points)])

    @full_precision
    def _single(self, system: System | None, planned: tuple[Choice, ...]) -> Estimate:
        if system is None:
            undefined = np.full(self._order, np.nan, real_dtype())
            return Estimate(undefined, undefined, np.int8(Status.INVALID_INPUT), np.float32(np.inf))
        structure = planned[0].structure if planned else None
        if structure is None or not structure.describes(system):
            planned = tuple(choices(system, self._solver))
        if self._start is not None or (isinstance(system, FiniteSystem) and is_small(system)):
            planned += (Choice(FROM_START),)
        return best_attempt(lambda way: self._estimate(system, way), planned)[0]
