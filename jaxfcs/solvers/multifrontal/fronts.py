"""The symbolic part of a multifrontal factorisation: which dense fronts there are, and how they link.

All populations go in the last front, where the trace condition then causes no fill and the
singularity of W meets full pivoting. Coherences that nothing damps need that pivoting too, and
join them unless there are many. The other coherences are dissected.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Int

from jaxfcs.generators.real_basis import Indices
from jaxfcs.numerics.types import AnyArray
from jaxfcs.solvers.multifrontal.dissection import dissect

Numbers = Int[np.ndarray, " items"]

_LEAF_SIZE = 20  # smaller fronts are all overhead
_MOST_UNDAMPED_IN_LAST_FRONT = 1000  # which is dense, so more would cost seconds
_LANES = 4  # products are a sixth quicker when their sides fill whole vector registers
_PADDING_ALLOWED = 0.15  # of a group's work, before it is split
_PADDING_RANGE = (3e7, 3e8)  # of `_work`: less is never worth a group, more always is


class Group(NamedTuple):
    """Fronts of one level, padded to one shape: the unknowns they eliminate, then their boundary."""

    own: Int[AnyArray, "fronts p"]  # the number of unknowns stands for padding
    boundary: Int[AnyArray, "fronts q"]  # positions in the vector of all `own` laid end to end
    # These point into the updates of the level below, for either child.
    # An unknown that the child lacks points at the padding that ends every boundary.
    rows: Int[AnyArray, "2 fronts p+q"]
    columns: Int[AnyArray, "2 fronts p+q"]  # counted from the start of a row
    sources: Int[AnyArray, "2 fronts p+q"]  # for updates that are vectors
    entries: Int[AnyArray, " entries"]  # the entries of W that enter these fronts
    places: Int[AnyArray, " entries"]  # and where, in the fronts flattened


class Fronts(NamedTuple):
    levels: list[list[Group]]  # deepest first; the last is the front of the populations
    indices: Indices  # (i, j, k, l) of each entry of W
    diagonal: Int[AnyArray, " unknowns"]  # the entry of W that each unknown has to itself
    trace: Bool[AnyArray, " last"]  # which unknowns of the last front are populations
    positions: Int[AnyArray, " unknowns"]  # of each unknown in the vector of all `own`

    def _shapes(self) -> list[list[tuple[int, int, int]]]:
        return [[(*g.own.shape, g.boundary.shape[1]) for g in level] for level in self.levels]

    @property
    def widest(self) -> int:
        """The most unknowns that one front eliminates."""
        return max(group.own.shape[1] for level in self.levels for group in level)

    @property
    def flops(self) -> float:
        shapes = (shape for level in self._shapes() for shape in level)
        return sum(2.0 * n * p * (p * p + p * q + q * q) for n, p, q in shapes)

    @property
    def memory(self) -> float:
        levels = self._shapes()
        kept = sum(n * p * (p + 2 * q) for level in levels for n, p, q in level)
        return 8.0 * (
            kept + 3 * max(sum(n * (p + q) ** 2 for n, p, q in level) for level in levels)
        )


def analyse(
    couplings: scipy.sparse.csr_array, unknowns: np.ndarray | None, dimension: int
) -> Fronts:
    if unknowns is not None:
        couplings = couplings[unknowns][:, unknowns]
    size = couplings.shape[0]
    first, second = np.divmod(np.arange(size) if unknowns is None else unknowns, dimension)
    entries = (couplings + scipy.sparse.eye_array(size, dtype=bool)).tocoo()
    rows = entries.row.astype(np.int64)
    columns = entries.col.astype(np.int64)
    undamped = (first != second) & ~couplings.diagonal()
    dissected = (first != second) & ~(undamped & (undamped.sum() <= _MOST_UNDAMPED_IN_LAST_FRONT))
    node = _nodes(rows, columns, first, second, dissected)
    indices = tuple(
        x.astype(np.int32) for x in (first[rows], second[rows], first[columns], second[columns])
    )

    # An entry belongs to the deeper of its two unknowns' fronts, and deeper nodes have larger numbers.
    home = np.maximum(node[rows], node[columns])
    depth = np.frexp(node)[1]
    home_depth = np.maximum(depth[rows], depth[columns])
    levels = []
    below = _Level.empty(size)
    for level in range(depth.max(), -1, -1):
        here = np.flatnonzero(home_depth == level)
        below, groups = _level(
            node, level, below, here, (home[here], rows[here], columns[here]), len(rows)
        )
        levels.append(groups)
    order = np.concatenate([group.own.ravel() for level in levels for group in level])
    positions = np.zeros(size + 1, np.int32)
    positions[order] = np.arange(len(order))
    levels = [[g._replace(boundary=positions[g.boundary]) for g in level] for level in levels]
    narrowed = jax.tree.map(lambda x: x.astype(np.int32) if x.max(initial=0) < 2**29 else x, levels)
    diagonal = np.flatnonzero(rows == columns)
    trace = (first == second)[~dissected]
    return Fronts(narrowed, indices, diagonal, trace, positions[:-1])


def _nodes(
    rows: Numbers,
    columns: Numbers,
    first: Numbers,
    second: Numbers,
    dissected: Bool[np.ndarray, " unknowns"],
) -> np.ndarray:
    """Each unknown's node, with 0 for the last front. Real and imaginary parts stay together."""
    low, high = np.sort([first, second], axis=0)
    pair = low * (high.max() + 1) + high
    vertex = np.full(len(first), -1)
    node = np.zeros(len(first), np.int64)
    pairs, vertex[dissected] = np.unique(pair[dissected], return_inverse=True)
    if len(pairs):
        kept = dissected[rows] & dissected[columns]
        ends = vertex[rows[kept]].astype(np.int32), vertex[columns[kept]].astype(np.int32)
        graph = scipy.sparse.csr_array((np.ones(kept.sum()), ends), (len(pairs),) * 2)
        node[dissected] = dissect(graph + graph.T, _LEAF_SIZE)[vertex[dissected]]
    return node


class _Sets:
    """A sorted set of unknowns for each node."""

    def __init__(self, nodes: np.ndarray, unknowns: np.ndarray, size: int) -> None:
        keys = np.sort(nodes * (size + 1) + unknowns)  # np.unique hashes, several times more slowly
        self.size = size
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.nodes, self.unknowns = np.divmod(self._keys, size + 1)

    def _starts(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.nodes, nodes)

    def counts(self, nodes: np.ndarray) -> np.ndarray:
        return self._starts(nodes + 1) - self._starts(nodes)

    def padded(self, nodes: np.ndarray, spare: int, multiple: int) -> np.ndarray:
        counts = self.counts(nodes)[:, None]
        column = np.arange(multiple * math.ceil(max(counts.max() + spare, 1) / multiple))
        taken = np.where(column < counts, self._starts(nodes)[:, None] + column, -1)
        return np.append(self.unknowns, self.size)[taken]

    def slots(self, nodes: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Where each unknown is in its node's set, or −1."""
        keys = nodes * (self.size + 1) + unknowns
        found = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -1)[found] == keys, found - self._starts(nodes), -1)


class _Level(NamedTuple):
    """What the fronts of a level hand to their parents."""

    boundaries: _Sets
    layout: dict[int, tuple[int, int, int]]  # each node's matrix start, vector start and stride

    def links(self, parents: np.ndarray, unknowns: np.ndarray) -> tuple[Numbers, Numbers, Numbers]:
        """The `rows`, `columns` and `sources` of a group."""
        children = 2 * parents + np.arange(2)[:, None]
        # A child that does not exist lacks every unknown, so the padding of any front will do.
        stand_in = next(iter(self.layout.values()), (0, 0, 1))
        found = [[self.layout.get(child, stand_in) for child in x] for x in children.tolist()]
        matrix_start, vector_start, stride = np.split(np.array(found), 3, axis=-1)
        slots = self.boundaries.slots(children[..., None], unknowns) % stride
        return matrix_start + slots * stride, slots, vector_start + slots

    @staticmethod
    def empty(size: int) -> "_Level":
        return _Level(_Sets(np.zeros(0, np.int64), np.zeros(0, np.int64), size), {})


def _level(
    node: np.ndarray,
    depth: int,
    below: _Level,
    entries: Numbers,
    where: tuple[Numbers, ...],
    total: int,
) -> tuple[_Level, list[Group]]:
    home, rows, columns = where
    members = np.flatnonzero(np.frexp(node)[1] == depth)
    own = _Sets(node[members], members, len(node))
    owners = np.concatenate([home, home, below.boundaries.nodes // 2])
    touched = np.concatenate([rows, columns, below.boundaries.unknowns])
    outside = node[touched] != owners
    boundaries = _Sets(owners[outside], touched[outside], len(node))
    nodes = np.union1d(own.nodes, boundaries.nodes)
    groups = []
    layout = {}
    matrix_start = 0
    vector_start = 0
    for chosen in _by_size(own.counts(nodes), boundaries.counts(nodes)):
        fronts = np.sort(nodes[chosen])
        multiple = _LANES if depth else 1
        eliminated = own.padded(fronts, 0, multiple)
        boundary = boundaries.padded(fronts, 1, multiple)
        p = eliminated.shape[1]
        q = boundary.shape[1]
        here = np.isin(home, fronts)
        row, column = (
            np.where(
                node[x] == home[here], own.slots(home[here], x), p + boundaries.slots(home[here], x)
            )
            for x in (rows[here], columns[here])
        )
        padding = np.nonzero(eliminated == len(node))
        front = np.append(np.searchsorted(fronts, home[here]), padding[0])
        row = np.append(row, padding[1])
        column = np.append(column, padding[1])
        sources = np.append(entries[here], np.full(len(padding[0]), total))
        places = (front * (p + q) + row) * (p + q) + column
        order = np.argsort(places)
        links = below.links(fronts, np.hstack([eliminated, boundary]))
        groups.append(Group(eliminated, boundary, *links, sources[order], places[order]))
        for number in fronts.tolist():
            layout[number] = matrix_start, vector_start, q
            matrix_start = matrix_start + q * q
            vector_start = vector_start + q
    return _Level(boundaries, layout), groups


def _work(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Rough nanoseconds for a front: to assemble it, to read its factors in solves, to eliminate."""
    return 5 * (p + q) ** 2 + 12 * p * (p + 2 * q) + p * (p * p + p * q + q * q) / 20


def _by_size(own: np.ndarray, boundary: np.ndarray) -> list[np.ndarray]:
    """Splits fronts into groups while that saves enough padding to repay compiling one more."""

    def padded(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """For each leading run of fronts, the work that they would take."""
        return np.arange(1, len(p) + 1) * _work(*map(np.maximum.accumulate, (1.0 * p, 1.0 * q)))

    def split(chosen: np.ndarray) -> list[np.ndarray]:
        options = []
        for key in (own, boundary, own + boundary):
            order = chosen[np.argsort(key[chosen], kind="stable")]
            head, tail = (padded(own[x], boundary[x]) for x in (order, order[::-1]))
            totals = head + np.append(tail[-2::-1], 0)[-len(head) :]
            options.append((totals.min(), head[-1], totals.argmin() + 1, order))
        least, whole, cut, order = min(options, key=lambda option: option[0])
        if whole - least <= np.clip(_PADDING_ALLOWED * whole, *_PADDING_RANGE):
            return [chosen]
        return split(order[:cut]) + split(order[cut:])

    return split(np.arange(len(own))) if len(own) else []
