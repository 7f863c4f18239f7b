"""A record of detector clicks."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Real


@dataclasses.dataclass(frozen=True, eq=False)
class Clicks:
    """The time and the channel of each click, and its weight if the record is simulated."""

    times: Real[np.ndarray, " clicks"]
    channels: Int[np.ndarray, " clicks"]
    weights: Float[np.ndarray, " clicks"] | None = None
