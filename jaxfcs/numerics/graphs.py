"""Which vertices of a graph are connected."""

import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from jaxfcs.numerics.tracing import namespace, while_loop
from jaxfcs.numerics.types import AnyArray

Vertices = Bool[AnyArray, " vertices"]


def connected_to(
    seeds: Vertices, links: Bool[AnyArray, "vertices vertices"] | scipy.sparse.sparray
) -> Vertices:
    """The vertices that any path joins to a seed, whichever way its links point."""
    if namespace(seeds, links) is np:
        _, component = connected_components(links, directed=False)
        return np.isin(component, component[seeds])

    both_ways = links | links.T

    def spread(reached: Vertices) -> Vertices:
        return reached | (both_ways & reached).any(1)

    return while_loop(lambda reached: (spread(reached) != reached).any(), spread, seeds)
