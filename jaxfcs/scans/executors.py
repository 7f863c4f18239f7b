"""Where blocks are computed: on threads of this process, or on a Dask cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from jaxfcs.linalg import single_threaded_blas
from jaxfcs.scans.devices import worker_threads
from jaxfcs.scans.grid import Block


def on_threads(
    work: Callable[[Block], Any], blocks: Iterable[Block], in_parallel: bool = True
) -> Iterator[Any]:
    """`work` on each block, in order of completion, with few enough in flight for flat memory."""
    if not in_parallel:
        yield from map(work, blocks)
        return
    threads, blocks = worker_threads(), iter(blocks)
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        running: set[Future] = set()
        try:
            while True:
                fresh = itertools.islice(blocks, 2 * threads - len(running))
                running |= {pool.submit(work, block) for block in fresh}
                if not running:
                    return
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in finished)
        finally:
            pool.shutdown(cancel_futures=True)
