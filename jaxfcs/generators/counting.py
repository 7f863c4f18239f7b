"""How s enters: W(s) = W + Σ_k f_k(s) J_k. The functions f_k are known here and nowhere else."""

import abc
import math
from typing import ClassVar, Self

from jaxtyping import Bool, Float, Inexact

from jaxfcs.arrays import xp
from jaxfcs.numerics.orders import Orders
from jaxfcs.numerics.pytree import Pytree
from jaxfcs.numerics.types import AnyArray, Number, Scalar

Weights = Float[AnyArray, "*channels"]
Factors = Inexact[AnyArray, "*channels"]
"""One number for each term J_k."""


class Counting(Pytree):
    """A kind of current. There is one array of weights for each current that is counted."""

    currents: tuple[Weights, ...]
    counts_jumps: ClassVar[bool] = False

    @classmethod
    def of(cls, *currents: Weights) -> Self:
        return cls(currents)

    @property
    def weights(self) -> Weights:
        (weights,) = self.currents
        return weights

    @property
    def unit(self) -> Scalar:
        """The most that one event adds to the count."""
        return abs(self.weights).max()

    @abc.abstractmethod
    def factors(self, s: Number) -> Factors:
        """f(s), which vanishes at s = 0. s may be complex."""

    @abc.abstractmethod
    def derivatives(self, orders: Orders, s: Number = None) -> list[Factors]:
        """f′, f″, … at s or at 0, up to the last of `orders`. At 0, in any kind of number."""

    @abc.abstractmethod
    def absolute(self) -> Self:
        """A counting whose derivatives at 0 are the moduli of these."""

    def is_click(self) -> Bool[AnyArray, "*channels"]:
        """Which terms a detector registers, if this `counts_jumps`."""
        return self.weights != 0

    def multipliers(self, s: Number) -> Factors:
        """1 + f(s)."""
        return 1 + self.factors(s)

    def series(self, order: int, s: Number = None) -> list[Factors]:
        """The coefficients of f(s − u) in u."""
        constant = xp.zeros_like(self.weights) if s is None else self.factors(s)
        derivatives = enumerate(self.derivatives(Orders(order), s), 1)
        return [constant, *(x * ((-1) ** n / math.factorial(n)) for n, x in derivatives)]


class JumpCounting(Counting):
    """A jump in channel k adds w_k to the count, so f_k(s) = e^(−s w_k) − 1."""

    counts_jumps: ClassVar[bool] = True

    def factors(self, s: Number) -> Factors:
        return xp.expm1(-s * self.weights)

    def multipliers(self, s: Number) -> Factors:
        return xp.exp(-s * self.weights)  # adding one to `factors` would lose a small result

    def derivatives(self, orders: Orders, s: Number = None) -> list[Factors]:
        powers = orders.monomials([-weights for weights in self.currents])
        return powers if s is None else [power * self.multipliers(s) for power in powers]

    def absolute(self) -> Self:
        return self.of(*(-abs(weights) for weights in self.currents))
