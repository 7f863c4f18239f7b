"""Cumulants at a block of points: by a plan first, then more carefully where that falls short."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxfcs.methods.cumulants import workload_of
from jaxfcs.methods.escalation import escalate, merged
from jaxfcs.methods.verdict import Estimate
from jaxfcs.numerics.precision import real_dtype
from jaxfcs.numerics.settings import full_precision
from jaxfcs.numerics.types import AnyArray, UserInput
from jaxfcs.scans.devices import Batch, batch_for, map_points
from jaxfcs.scans.grid import Points, subset
from jaxfcs.scans.job import STATUS, Results, Variable
from jaxfcs.scans.source import Source, stack
from jaxfcs.solvers.base import Solver
from jaxfcs.status import Status
from jaxfcs.systems.base import System
from jaxfcs.systems.model import layout_of

_RETRY_BATCH = 256  # one size, so that retries compile once however many points need them
_FEW = 2048  # for this many, compiling only the careful solver is quicker than trying both


class CumulantJob:
    is_opaque = False

    def __init__(
        self,
        source: Source,
        order: int,
        method: str,
        solver: str | Solver,
        initial_state: UserInput,
        share: int,
    ) -> None:
        self.source = source
        self._order = order
        self._method = method
        self._choice = solver
        self._workload = workload_of(order, method, True)._replace(points=math.inf)
        backend = source.samples[0].backend
        self._start = None if initial_state is None else backend.long_time_start(initial_state)
        planned = backend.planned(solver, source.samples) if source.is_uniform else []
        self._planned = [x for x in planned if x.suits(self._workload)]

        self._batch: Batch | None = None
        self._retries: list[Solver] = []  # in batches, and assuming no zeros
        if self._planned and (cost := backend.cost(self._planned[0], self._workload)).is_batchable:
            share = share if source.trace() else min(share, _RETRY_BATCH)
            self._batch = batch_for(cost.bytes_per_point, share)
        if backend.is_small:
            retries = backend.ranked(solver) + backend.last_resort(self._start)
            self._retries = [x for x in retries if x not in self._planned[:1]]

        self.points_per_call = self._batch.size if self._batch else 1
        by_order = Variable(("order",), (order,), real_dtype())
        self.variables = {"cumulants": by_order, "error": by_order, "status": STATUS}
        self.coordinates = {"order": np.arange(1, order + 1)}
        first = self._planned[0] if self._planned else solver
        self.attributes = {
            "method": method,
            "solver": first if isinstance(first, str) else first.name,
        }

    def identity(self) -> list[AnyArray]:
        return [] if self._start is None else [self._start]

    def __call__(self, points: Points) -> Results:
        if self._batch is None:
            result = self._one_by_one(points, self._planned)
        else:
            result = self._in_batches(points, self._batch)
        return {"cumulants": result.values, "error": result.error, "status": result.status}

    def _in_batches(self, points: Points, batch: Batch) -> Estimate:
        backend = self.source.samples[0].backend

        def retry(solver: Solver, indices: np.ndarray) -> Estimate | None:
            if len(indices) <= _FEW and solver.refined(backend.equation) in self._retries:
                return None
            small = batch_for(backend.cost(solver, self._workload).bytes_per_point, _RETRY_BATCH)
            return self._batched(subset(points, indices), solver, small)

        solvers = [self._planned[0], *self._retries]
        result, _ = escalate(lambda solver: self._batched(points, solver, batch), solvers, retry)
        if backend.is_small or not len(indices := np.flatnonzero(~result.is_settled())):
            return result
        return merged(result, self._one_by_one(subset(points, indices), self._planned[1:]), indices)

    @full_precision
    def _estimate(self, system: System, solver: Solver) -> Estimate:
        return system.backend.cumulants(self._order, self._method, solver, self._start)

    def _batched(self, points: Points, solver: Solver, batch: Batch) -> Estimate:
        def solve(system: System, _: object) -> Estimate:
            return self._estimate(system, solver)

        start = None if self._start is None else self._start.tobytes()
        key = self._order, self._method, solver, start
        if self.source.is_traceable:
            return self.source.map(solve, points, batch, key)

        systems = list(self.source.systems(points))
        example = self.source.samples[0]
        is_alike = [layout_of(system) == layout_of(example) for system in systems]
        stacked = stack(
            [x if alike else example for x, alike in zip(systems, is_alike, strict=True)]
        )
        result = jax.tree.map(np.array, map_points(key, solve, stacked, (), batch))
        for index in np.flatnonzero(np.logical_not(is_alike)):
            for field, value in zip(result, self._single(systems[index], ()), strict=True):
                field[index] = value
        return result

    def _one_by_one(self, points: Points, planned: Sequence[Solver]) -> Estimate:
        return stack([self._single(system, planned) for system in self.source.systems(points)])

    def _single(self, system: System | None, planned: Sequence[Solver]) -> Estimate:
        if system is None:
            undefined = np.full(self._order, np.nan, real_dtype())
            return Estimate(undefined, undefined, np.int8(Status.INVALID_INPUT), np.float32(np.inf))
        backend = system.backend
        structure = planned[0].structure if planned else None
        if structure is not None and structure.describes(backend.equation):
            solvers = [x for x in planned if x.suits(self._workload._replace(is_traced=False))]
        else:
            solvers = backend.ranked(self._choice)
        solvers += backend.last_resort(self._start)
        return escalate(lambda solver: self._estimate(system, solver), solvers)[0]
