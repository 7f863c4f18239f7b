"""Which solvers to try on a system, and in what order."""

import functools
import math
from typing import Any, NamedTuple

from jaxfcs.limits import require_memory
from jaxfcs.solvers.dense import dense_memory
from jaxfcs.solvers.structure import Structure, shared
from jaxfcs.status import InputError
from jaxfcs.systems.base import FiniteSystem, System
from jaxfcs.tracing import is_traced, peek

_LARGEST_BATCHED_BYTES = 2**26
SMALL = 400
"""Up to this many unknowns, looking for structure costs more than it saves on one system."""


class Choice(NamedTuple):
    """One way to solve. It is hashable, so that it can select a compiled kernel."""

    solver: str
    structure: Structure | None = None
    careful: bool = False  # refine with compensated residuals
    thorough: bool = False  # never try a quicker way first in a long batch
    gauge: int = 0  # the unrolled solver's, which is fixed at trace time
    reduces: bool = False  # eliminate the populations without subtracting

    @property
    def unknowns(self) -> Any:
        return (
            None if self.structure is None or self.solver == "krylov" else self.structure.unknowns
        )


def check_solver_name(solver: Any, names: tuple[str, ...], system: System) -> None:
    if not isinstance(solver, str) or solver not in ("auto", *names):
        raise InputError(
            f"solver must be 'auto', {', '.join(map(repr, names))} or a plan for a "
            f"{type(system).__name__} system, got {solver!r}."
        )


def structure_of(system: FiniteSystem, *, reduce: bool = True) -> Structure | None:
    """The pattern of a system whose values can be seen and that is large enough to need one."""
    known = peek(system)
    if known is None:
        return None
    # Under `grad` an entry that is zero may still vary, and link unknowns that look apart.
    varies = is_traced(system)
    return shared(Structure([known], reduce=reduce and not varies, covers_changes=not varies))


@functools.singledispatch
def choices(system: Any, solver: Any, structure: Any = None, reduce: bool = True) -> list[Choice]:
    """The ways to solve a system, cheapest first."""
    raise NotImplementedError


@choices.register
def dense_choices(
    system: FiniteSystem, solver: Any, structure: Any = None, reduce: bool = True
) -> list:
    check_solver_name(solver, ("dense",), system)
    if structure is None and not is_small(system):
        structure = structure_of(system, reduce=reduce)
    require_dense_memory(system, structure)
    plain = Choice("dense", structure)
    reduction = Choice("dense", structure, careful=True, reduces=True)
    if system.weights.ndim == 1:
        return [plain, Choice("dense", structure, careful=True), reduction]
    return [plain._replace(reduces=True)] if system.dimension <= 64 else [plain, reduction]


def size_of(system: FiniteSystem, structure: Structure | None) -> int:
    return len(system._populations) if structure is None else structure.size


def require_dense_memory(
    system: FiniteSystem, structure: Structure | None, copies: float = 1
) -> None:
    size = size_of(system, structure)
    require_memory(
        copies * dense_memory(size, len(system.weights)),
        f"system, as a dense generator on {size:,} unknowns,",
        "Use fewer states.",
    )


def is_small(system: System) -> bool:
    return not isinstance(system, FiniteSystem) or len(system._populations) <= SMALL


@functools.singledispatch
def point_bytes(system: Any, choice: Choice) -> float:
    """The working memory of one point of a batch; infinite if points are best taken singly."""
    raise NotImplementedError


@point_bytes.register
def _(system: FiniteSystem, choice: Choice) -> float:
    if choice.solver not in ("unrolled", "dense"):
        return math.inf
    size, inputs = size_of(system, choice.structure), 16 * system.dimension**2
    if choice.solver == "unrolled":
        return inputs + 2048 + 128 * size**2
    return inputs + 24 * size**2 + 512 * size


def compiles_whole(choice: Choice) -> bool:
    """Whether to compile all orders as one program, rather than one solve to be called for each."""
    return choice.solver == "dense"


def is_compact(system: System, choice: Choice) -> bool:
    """Whether points are small enough to be worth batching."""
    return point_bytes(system, choice) <= _LARGEST_BATCHED_BYTES
