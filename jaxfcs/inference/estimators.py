"""Cumulants and their covariance from a record of clicks.

The jackknife over blocks follows Künsch, Ann. Stat. 17, 1217 (1989).
"""

from collections.abc import Mapping
from math import factorial

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jaxfcs.inference.clicks import Clicks
from jaxfcs.inference.measurement import Measurement
from jaxfcs.numerics.limits import check_order, require_memory
from jaxfcs.numerics.types import Number, UserInput
from jaxfcs.status import InputError, warn
from jaxfcs.systems.convert import as_array

_HIGHEST_ORDER = 8  # no record is long enough to measure more
_MOST_BLOCKS = 256  # which give the errors to 4%
_FEWEST_BLOCKS = 16  # which give them to 18%
_CORRELATION_TIMES_PER_BLOCK = 10  # so that neighbouring blocks are nearly independent
_CLICKS_AT_ONCE = 2**16  # which stay in the cache


def estimate_cumulants(
    times: UserInput,
    window: float,
    order: int,
    *,
    weights: UserInput = None,
    settings: Mapping[str, UserInput] | None = None,
) -> Measurement:
    """k-statistics of the counts in consecutive windows, divided by the window.

    Windows start at the first click, and the incomplete last one is left out. The covariance
    comes from a jackknife over blocks of windows, each long against their correlation time.

    Args:
        times: `(clicks,)`, in any order, or what `read_clicks` or `sample_clicks`
            returns. Integers are binned exactly.
        window: the length of a window, in the unit of `times`.
        order: the highest cumulant, at most 8.
        weights: `(clicks,)`, what each click counts for; 1 by default.
        settings: as for `Measurement`.

    >>> times = np.random.default_rng(0).uniform(0, 1000, 50_000)
    >>> fcs.estimate_cumulants(times, 0.1, 2).cumulants.round(-1)
    array([50., 50.])
    """
    order = check_order(order, highest=_HIGHEST_ORDER)
    if isinstance(times, Clicks):
        weights = times.weights if weights is None else weights
        times = times.times
    times = _per_click(times, "times")
    weights = None if weights is None else _per_click(weights, "weights", len(times))
    length = np.asarray(as_array(window, "window"))
    if length.ndim or length.dtype.kind == "c" or not 0 < length < np.inf:
        raise InputError(f"window must be a positive number, got {window!r}.")
    window = length.item()
    counts = _counts(times, window, weights, fewest=max(4 * order, 8))
    if np.ptp(counts) == 0:
        warn("every window holds the same count, so the cumulants have no errors.")
        return Measurement(np.eye(order)[0] * counts[0] / window, window=window, settings=settings)
    estimate, covariance = _jackknife(counts, order)
    return Measurement(
        estimate / window, covariance=covariance / window**2, window=window, settings=settings
    )


def _per_click(value: UserInput, name: str, length: int | None = None) -> np.ndarray:
    array = np.asarray(as_array(value, name))
    if (
        array.ndim != 1
        or not array.size
        or array.dtype.kind == "c"
        or length not in (None, array.size)
    ):
        raise InputError(f"{name} must be one real number for each click, got shape {array.shape}.")
    if not np.isfinite([array.min(), array.max()]).all():
        raise InputError(f"{name} must be finite, but contains NaN or infinity.")
    return array


def _window_index(times: np.ndarray, first: Number, window: float) -> np.ndarray:
    if times.dtype.kind == "f":
        return ((times.astype(float) - first) / window).astype(np.int64)
    elapsed = times.astype(np.uint64) - np.asarray(first).astype(np.uint64)
    if window == int(window) < 2**64:
        return (elapsed // np.uint64(window)).astype(np.int64)
    return (elapsed.astype(np.longdouble) / window).astype(np.int64)


def _counts(
    times: np.ndarray, window: float, weights: Float[np.ndarray, " clicks"] | None, fewest: int
) -> np.ndarray:
    first = times.min()
    last = times.max()
    require_memory(
        32 * (last.item() - first.item()) / window,
        "the number of windows",
        "Is window in the unit of times?",
        on_host=True,
    )
    windows = int(_window_index(last[None], first, window)[0])
    if windows < fewest:
        raise InputError(
            f"window is too long: the record holds {windows} whole windows, and this order needs "
            f"at least {fewest}."
        )
    counts = np.zeros(windows + 1)
    for start in range(0, len(times), _CLICKS_AT_ONCE):
        part = slice(start, start + _CLICKS_AT_ONCE)
        np.add.at(
            counts,
            _window_index(times[part], first, window),
            1.0 if weights is None else weights[part],
        )
    return counts[:-1]


def _block_edges(centred: Float[np.ndarray, " windows"]) -> Int[np.ndarray, " blocks+1"]:
    windows = len(centred)
    variance = centred.var()
    blocks = min(_MOST_BLOCKS, windows, max(round(windows ** (2 / 3)), _FEWEST_BLOCKS))
    while True:
        edges = np.arange(blocks + 1) * windows // blocks
        length = windows / blocks
        correlation_time = np.add.reduceat(centred, edges[:-1]).var() / length / variance
        if length >= _CORRELATION_TIMES_PER_BLOCK * (correlation_time - 1):
            return edges
        if blocks < 2 * _FEWEST_BLOCKS:
            break
        blocks //= 2
    # A few blocks give a noisy correlation time, which must clear its own scatter to count.
    if correlation_time > 2.5:
        warn(
            "the record is short against the correlation time of its counts, or it drifts, so "
            "the errors may be too small."
        )
    return edges


def _jackknife(
    counts: Float[np.ndarray, " windows"], order: int
) -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, "order order"]]:
    mean = counts.mean()
    centred = counts - mean
    power = np.ones(len(counts))
    edges = _block_edges(centred)
    sums = []
    for _ in range(order + 1):
        sums.append(np.add.reduceat(power, edges[:-1]))
        power *= centred
    total = np.sum(sums, axis=1, keepdims=True)
    replicas = k_statistics(total - np.array(sums))
    covariance = np.atleast_2d(np.cov(replicas, bias=True)) * (replicas.shape[1] - 1)
    # With few distinct counts the higher orders follow from the lower; this keeps it invertible.
    covariance += np.diag(
        1e-10 * covariance.diagonal() + (1e-12 * centred.std() ** np.arange(1, order + 1)) ** 2
    )
    return k_statistics(total)[:, 0] + mean * np.eye(order)[0], covariance


def k_statistics(
    power_sums: Float[np.ndarray, "order+1 samples"],
) -> Float[np.ndarray, "order samples"]:
    """Fisher's unbiased k₁, k₂, … from the sums of x⁰, x¹, …, which run along the first axis.

    ln⟨e^(tx)⟩ = Σ (−1)^(m−1) ⟨y⟩^m / m with y = e^(tx) − 1, and ⟨y⟩^m is estimated without bias by
    the m-th elementary symmetric polynomial of the y, which Newton's identities give.
    """
    order = len(power_sums) - 1
    size = power_sums[0]
    factorials = scipy.special.factorial(np.arange(order + 1))[:, None]
    stirling = scipy.special.stirling2(*np.ogrid[: order + 1, : order + 1], exact=True).astype(
        float
    )
    powers = [
        factorial(j) * stirling[:, j, None] * power_sums / factorials for j in range(order + 1)
    ]

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.array([(a[: n + 1] * b[n::-1]).sum(0) for n in range(order + 1)])

    elementary = [np.eye(order + 1, 1) * np.ones_like(size)]
    logarithm = np.zeros_like(power_sums)
    falling = np.ones_like(size)
    for m in range(1, order + 1):
        terms = [(-1) ** (j - 1) * times(elementary[m - j], powers[j]) for j in range(1, m + 1)]
        elementary.append(np.sum(terms, axis=0) / m)
        falling = falling * (size - m + 1)
        logarithm += (-1) ** (m - 1) * factorial(m - 1) * elementary[m] / falling
    return (logarithm * factorials)[1:]
