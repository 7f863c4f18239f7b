"""The least-squares problem of a fit, compiled once for each model and shape of data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxfcs.inference.levenberg import Parameters, Search, levenberg_marquardt
from jaxfcs.inference.measurement import Measurement
from jaxfcs.methods.verdict import Estimate
from jaxfcs.methods.window import window_cumulants
from jaxfcs.numerics.fingerprint import Fingerprint, compiled, fingerprint
from jaxfcs.numerics.precision import by_precision, epsilon, real_dtype
from jaxfcs.numerics.settings import full_precision
from jaxfcs.numerics.tracing import concrete_value
from jaxfcs.numerics.trees import select
from jaxfcs.numerics.types import AnyArray, Flag, Index, Scalar, StatusCode, Tree
from jaxfcs.solvers.base import Solver, Workload
from jaxfcs.status import Status, has_value
from jaxfcs.systems.base import AutonomousBackend, System, backend_of
from jaxfcs.systems.linearised import linearise
from jaxfcs.systems.model import Model, build

MOST_STEPS = 300  # a fit that converges takes some tens

Table = Float[AnyArray, "rows order"]


class Point(NamedTuple):
    """The model at one set of parameters."""

    predicted: Table
    residual: Float[AnyArray, " residuals"]
    jacobian: Float[AnyArray, "residuals parameters"]
    status: StatusCode  # the worst of any row
    relative_error: Scalar  # likewise


class Outcome(NamedTuple):
    params: Float[AnyArray, " parameters"]
    point: Point
    converged: Flag
    steps: Index
    structure_broke: Flag


class _Row(NamedTuple):
    settings: dict[str, AnyArray]
    window: AnyArray


class _Data(NamedTuple):
    """What goes into the compiled fit as arguments, so that other data need no compiling."""

    values: Table
    is_measured: Table
    whitening: Float[AnyArray, "blocks size size"]
    rows: _Row
    bounds: Float[AnyArray, "2 parameters"]


class Problem:
    def __init__(
        self,
        model: Model,
        measurement: Measurement,
        names: list[str],
        bounds: Float[np.ndarray, "2 parameters"],
        example: System,
        solver: Solver,
    ) -> None:
        self._model = model
        self._names = names
        self._solver = solver.replace(allows_shortcuts=False)  # they give no derivatives
        self._is_batchable = example.backend.cost(solver, Workload()).is_batchable
        values = np.atleast_2d(measurement.cumulants)
        self._order = values.shape[1]
        settings = measurement.settings
        self._static = {n: x for n, x in settings.items() if not isinstance(x, float | np.ndarray)}
        windows = np.broadcast_to(
            np.inf if measurement.window is None else measurement.window, len(values)
        )
        self._has_long_times = bool(np.isinf(windows).any())
        self._has_windows = bool(np.isfinite(windows).any())
        varying = {
            n: np.broadcast_to(x, len(values)) for n, x in settings.items() if n not in self._static
        }
        whitening = measurement._whitening()
        data = _Data(
            np.nan_to_num(values), ~np.isnan(values), whitening, _Row(varying, windows), bounds
        )
        self._data = jax.tree.map(lambda x: np.asarray(x, real_dtype()), data)
        self._example = example
        self._key: Fingerprint | None = None  # None for a model that JAX cannot trace
        try:
            first = jax.tree.map(lambda x: x[0], self._data.rows.settings)
            params = np.zeros(len(names), real_dtype())
            self._key = fingerprint(self._system_and_tangent, params, first)
        # It has been called with numbers, so what fails is tracing.
        except Exception:
            self._is_batchable = False

    def _built(self, params: Parameters, settings: dict[str, AnyArray]) -> System:
        return build(
            self._model, {**self._static, **settings, **dict(zip(self._names, params, strict=True))}
        )

    def _system(self, params: Parameters, settings: dict[str, AnyArray]) -> System:
        if self._key is not None:
            return self._built(params, settings)
        point = concrete_value(params)
        floats = {name: float(x) for name, x in settings.items()}
        with jax.core.eval_context():
            model = linearise(lambda x: self._built(x.tolist(), floats), point)
        if model is None or not model.is_smooth.all():
            return jax.tree.map(lambda x: x * params.sum() * np.nan, self._example)
        return model.at(params - point)

    def _system_and_tangent(self, params: Parameters, settings: dict[str, AnyArray]) -> Tree:
        return jax.jvp(lambda x: self._built(x, settings), (params,), (params,))

    def _predict(self, params: Parameters, row: _Row) -> Estimate:
        system = self._system(params, row.settings)
        if not self._has_windows:
            return system.backend.cumulants(self._order, "recursion", self._solver)

        backend = backend_of(system, "fit with a window", AutonomousBackend)
        start = backend.stationary_start([self._solver])
        length = jnp.where(jnp.isinf(row.window), 1e-30, row.window)
        values = window_cumulants(backend.flow(self._solver, start.values, self._order), length, 0)
        values = jnp.where(has_value(start.status), values / length, jnp.nan)
        in_window = start._replace(values=values, error=jnp.zeros_like(values))
        if not self._has_long_times:
            return in_window
        in_long_time = backend.cumulants(self._order, "recursion", self._solver)
        return select(jnp.isinf(row.window), in_long_time, in_window)

    def _evaluate(self, params: Parameters, sizes: Parameters, data: _Data) -> Point:
        def whitened(values: Table) -> Float[Array, " residuals"]:
            values = jnp.where(data.is_measured > 0, values, 0)
            return (data.whitening @ values.reshape(len(data.whitening), -1, 1)).ravel()

        def residual(params: Parameters) -> tuple[Array, tuple[Array, Estimate]]:
            rows = self._map(lambda row: self._predict(params, row), data.rows)
            misfit = whitened(rows.values - data.values)
            return misfit, (misfit, rows)

        jacobian, (misfit, rows) = jax.jacfwd(residual, has_aux=True)(params)
        # A derivative that is only round-off would otherwise be scaled up to look like a real one.
        effect = jnp.linalg.norm(jacobian, axis=0) * jnp.maximum(abs(params), sizes)
        vanishes = effect <= by_precision(1e-13, 1e-5) * jnp.linalg.norm(whitened(rows.values))
        in_use = data.is_measured.any(1)
        return Point(
            rows.values,
            misfit,
            jnp.where(vanishes, 0, jacobian),
            jnp.where(in_use, rows.status, 0).max(),
            jnp.where(in_use, rows.relative_error, 0).max(),
        )

    def _map(self, function: Callable, stacked: Tree) -> Tree:
        if self._is_batchable:
            return jax.vmap(function)(stacked)
        count = len(jax.tree.leaves(stacked)[0])
        results = [function(jax.tree.map(lambda x, i=i: x[i], stacked)) for i in range(count)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    def _descend(self, start: Parameters, steps: Index, data: _Data) -> Outcome:
        optimiser = levenberg_marquardt(*data.bounds)
        sizes = jnp.where(start == 0, 1, abs(start))
        whitened_sizes = abs(data.whitening).max(1).ravel() * data.values.ravel()
        floor = 16 * epsilon() * jnp.linalg.norm(whitened_sizes)

        def advance(carry: tuple[Parameters, Search, Outcome]) -> tuple:
            params, search, outcome = carry
            point = self._evaluate(params, sizes, data)
            value = point.residual @ point.residual / 2
            updates, search = optimiser.update(
                point.residual @ point.jacobian,
                search,
                params,
                value=value,
                curvature=point.jacobian.T @ point.jacobian,
                noise=floor**2,
            )
            is_best = (search.value == value) | (outcome.steps == 0)
            outcome = Outcome(
                search.best,
                select(is_best, point, outcome.point),
                search.done & ~search.blocked & jnp.isfinite(search.value),
                outcome.steps + 1,
                outcome.structure_broke | (point.status == Status.STRUCTURE_BROKEN),
            )
            return jnp.clip(optax.apply_updates(params, updates), *data.bounds), search, outcome

        def unfinished(carry: tuple[Parameters, Search, Outcome]) -> Flag:
            return ~carry[1].done & (carry[2].steps < steps)

        values = jnp.zeros_like(data.values)
        no = jnp.bool_(False)
        blank = Point(
            values, values.ravel(), jnp.zeros((values.size, len(start))), jnp.int8(0), 0 * floor
        )
        carry = start, optimiser.init(start), Outcome(start, blank, no, jnp.int32(0), no)
        if self._is_batchable:
            return jax.lax.while_loop(unfinished, advance, carry)[2]
        while unfinished(carry):
            carry = advance(carry)
        return carry[2]

    @full_precision
    def descend(self, starts: np.ndarray, steps: int = MOST_STEPS) -> list[Outcome]:
        """From each start, at most `steps` evaluations of the model."""

        def from_all(
            starts: Float[Array, "starts parameters"], steps: Index, data: _Data
        ) -> Outcome:
            return self._map(lambda start: self._descend(start, steps, data), starts)

        arguments: tuple = np.asarray(starts, real_dtype()), np.int32(steps), self._data
        key = self._key, self._solver, self._has_long_times, self._has_windows, "fit"
        outcomes = (compiled(key, from_all, *arguments) if self._is_batchable else from_all)(
            *arguments
        )
        outcomes = jax.tree.map(np.asarray, outcomes)
        return [jax.tree.map(lambda x, i=i: x[i], outcomes) for i in range(len(starts))]
