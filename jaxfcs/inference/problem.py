"""The least-squares problem of a fit, compiled once for each model and shape of data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfcs.fingerprint import compiled, fingerprint
from jaxfcs.inference.levenberg import levenberg_marquardt
from jaxfcs.inference.measurement import Measurement
from jaxfcs.numerics.settings import full_precision
from jaxfcs.precision import by_precision, epsilon, real_dtype
from jaxfcs.solvers.choice import Choice, is_compact
from jaxfcs.statistics.estimate import estimate
from jaxfcs.statistics.finite_time import stationary_start, window_cumulants
from jaxfcs.status import InputError, Status, has_value
from jaxfcs.systems.base import System
from jaxfcs.systems.model import Model, build

MOST_STEPS = 300


class Point(NamedTuple):
    """The model at one set of parameters."""

    predicted: Any
    residual: Any
    jacobian: Any
    status: Any  # the worst of any row
    is_settled: Any  # whether no more careful solver is worth trying


class Outcome(NamedTuple):
    params: Any
    point: Point
    converged: Any
    steps: Any
    structure_broke: Any


class Problem:
    def __init__(
        self,
        model: Model,
        measurement: Measurement,
        names: list[str],
        bounds: np.ndarray,
        example: System,
        way: Choice,
    ) -> None:
        self._model, self._names, self._way = model, names, way
        self._compact = is_compact(example, way)
        values = np.atleast_2d(measurement.cumulants)
        self._order, settings = values.shape[1], measurement.settings
        self._static = {n: x for n, x in settings.items() if not isinstance(x, float | np.ndarray)}
        windows = np.broadcast_to(
            np.inf if measurement.window is None else measurement.window, len(values)
        )
        self._kinds = bool(np.isinf(windows).any()), bool(np.isfinite(windows).any())
        rows = {
            n: np.broadcast_to(x, len(values)) for n, x in settings.items() if n not in self._static
        }
        data = {"values": np.nan_to_num(values), "whitening": measurement._whitening()}
        data |= {"rows": (rows, windows), "bounds": bounds, "measured": ~np.isnan(values)}
        self._data = jax.tree.map(lambda x: np.asarray(x, real_dtype()), data)
        try:
            first = jax.tree.map(lambda x: x[0], self._data["rows"][0])
            params = np.zeros(len(names), real_dtype())
            self._key = fingerprint(self._system_and_tangent, params, first)
        except (TypeError, jax.errors.JAXTypeError) as error:
            raise InputError(
                "model must be traceable by JAX to be fitted: multiply parameters with arrays "
                "rather than QuTiP objects, use jax.numpy on them, and bind sizes with "
                f"functools.partial. Tracing raised: {error}"
            ) from error

    def _system(self, params: jax.Array, settings: Mapping[str, Any]) -> System:
        return build(
            self._model, {**self._static, **settings, **dict(zip(self._names, params, strict=True))}
        )

    def _system_and_tangent(self, params: jax.Array, settings: Mapping[str, Any]) -> Any:
        return jax.jvp(lambda x: self._system(x, settings), (params,), (params,))

    def _predict_row(self, params: jax.Array, row: Any) -> tuple[jax.Array, ...]:
        system, window = self._system(params, row[0]), row[1]
        long_time, windowed = self._kinds
        is_settled = jnp.bool_(True)
        if long_time:
            result = estimate(system, self._order, "recursion", self._way._replace(thorough=True))
            is_settled = result.is_settled()
            if not windowed:
                return result.cumulants, result.status, is_settled
        start, status = stationary_start(system, self._way, raises=False)
        length = jnp.where(jnp.isinf(window), 1e-30, window)
        values = window_cumulants(system, length, start, self._order, self._way) / length
        values = jnp.where(has_value(status), values, jnp.nan)
        if long_time:
            values = jnp.where(jnp.isinf(window), result.cumulants, values)
            status = jnp.where(jnp.isinf(window), result.status, status)
        return values, status, is_settled & (status == Status.OK)

    def _evaluate(self, params: jax.Array, sizes: jax.Array, data: Any) -> Point:
        def whitened(values: jax.Array) -> jax.Array:
            values = jnp.where(data["measured"] > 0, values, 0)
            return (data["whitening"] @ values.reshape(len(data["whitening"]), -1, 1)).ravel()

        def residual(params: jax.Array) -> tuple[jax.Array, Any]:
            rows = self._map(lambda row: self._predict_row(params, row), data["rows"])
            predicted, status, is_settled = rows
            in_use = data["measured"].any(1)
            misfit = whitened(predicted - data["values"])
            return misfit, (
                predicted,
                misfit,
                (status * in_use).max(),
                (is_settled | ~in_use).all(),
            )

        jacobian, (predicted, misfit, *verdict) = jax.jacfwd(residual, has_aux=True)(params)
        # A derivative that is only round-off would otherwise be scaled up to look like a real one.
        effect = jnp.linalg.norm(jacobian, axis=0) * jnp.maximum(abs(params), sizes)
        vanishes = effect <= by_precision(1e-13, 1e-5) * jnp.linalg.norm(whitened(predicted))
        return Point(predicted, misfit, jnp.where(vanishes, 0, jacobian), *verdict)

    def _map(self, function: Callable, stacked: Any) -> Any:
        if self._compact:
            return jax.vmap(function)(stacked)
        count = len(jax.tree.leaves(stacked)[0])
        results = [function(jax.tree.map(lambda x, i=i: x[i], stacked)) for i in range(count)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    def _descend(self, start: jax.Array, steps: jax.Array, data: Any) -> Outcome:
        optimiser = levenberg_marquardt(*data["bounds"])
        sizes = jnp.where(start == 0, 1, abs(start))
        floor = (
            16
            * epsilon()
            * jnp.linalg.norm(abs(data["whitening"]).max(1).ravel() * data["values"].ravel())
        )

        def advance(carry: Any) -> Any:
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
                jax.tree.map(lambda new, old: jnp.where(is_best, new, old), point, outcome.point),
                search.done & ~search.blocked & jnp.isfinite(search.value),
                outcome.steps + 1,
                outcome.structure_broke | (point.status == Status.STRUCTURE_BROKEN),
            )
            return jnp.clip(optax.apply_updates(params, updates), *data["bounds"]), search, outcome

        def unfinished(carry: Any) -> jax.Array:
            return ~carry[1].done & (carry[2].steps < steps)

        values, no = jnp.zeros_like(data["values"]), jnp.bool_(False)
        blank = Point(values, values.ravel(), jnp.zeros((values.size, len(start))), jnp.int8(0), no)
        carry = start, optimiser.init(start), Outcome(start, blank, no, jnp.int32(0), no)
        if self._compact:
            return jax.lax.while_loop(unfinished, advance, carry)[2]
        while unfinished(carry):
            carry = advance(carry)
        return carry[2]

    @full_precision
    def descend(self, starts: np.ndarray, steps: int = MOST_STEPS) -> list[Outcome]:
        """From each start, at most `steps` evaluations of the model."""

        def from_all(starts: jax.Array, steps: jax.Array, data: Any) -> Outcome:
            return self._map(lambda start: self._descend(start, steps, data), starts)

        arguments: Any = np.asarray(starts, real_dtype()), np.int32(steps), self._data
        key = self._key, self._way, self._kinds, "fit"
        outcomes = (compiled(key, from_all, *arguments) if self._compact else from_all)(*arguments)
        outcomes = jax.tree.map(np.asarray, outcomes)
        return [jax.tree.map(lambda x, i=i: x[i], outcomes) for i in range(len(starts))]
