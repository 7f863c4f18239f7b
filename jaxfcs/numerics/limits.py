"""The largest order and the memory that a computation may ask for."""

import ctypes
import functools
import numbers
import os
import platform
from pathlib import Path

import jax
import numpy as np

from jaxfcs.numerics.settings import devices
from jaxfcs.status import InputError

MAX_ORDER = 32  # cancellation has cost every digit well before it
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_order(order: object, *, lowest: int = 1, highest: int = MAX_ORDER) -> int:
    if isinstance(order, np.ndarray | jax.Array) and not isinstance(order, jax.core.Tracer):
        order = order.item() if order.ndim == 0 else order
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or int(order) < lowest:
        kind = "positive" if lowest else "non-negative"
        raise InputError(f"order must be a {kind} integer (static under jit), got {order!r}.")
    if int(order) > highest:
        raise InputError(f"order is {order}, past the limit of {highest}.")
    return int(order)


@functools.cache
def host_memory() -> int:
    """Bytes of memory that this process may use."""
    if not hasattr(os, "sysconf"):
        return 16 * 2**30
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def device_memory() -> int:
    statistics = devices()[0].memory_stats() or {}
    return int(statistics.get("bytes_limit", host_memory()))


def require_memory(needed: float, what: str, way_out: str, *, on_host: bool = False) -> None:
    available = host_memory() if on_host else device_memory()
    if needed > available:
        raise InputError(
            f"{what} is too large: it needs about {needed / 1e9:,.1f} GB of memory and there are "
            f"{available / 1e9:.1f} GB. {way_out}"
        )


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, which after large factors comes to gigabytes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
