"""Terms, their values at points, and the sums and problems min f(x) + φ(x) that they make.

A term keeps no state between calls. What one evaluation can pass on to the next, such as a
network's forward pass or a residual Ax − b, lives in the `Point` that it returns.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators import Box, Operator
from pnp.runtime.devices import dot, wide

Line = Callable[[Tensor, float], "Point"]
"""(x + t·d, t) ↦ the term there."""


class Point:
    """A term at x. `value` is a float64 scalar that stays on x's device."""

    def __init__(
        self, term: Term, x: Tensor, value: Tensor, gradient: Callable[[], Tensor] | None = None
    ) -> None:
        self.term, self.x, self.value, self._gradient = term, x, value, gradient

    def gradient(self) -> Tensor:
        """A tensor that the caller owns. The first call reuses the work done for the value."""
        finish, self._gradient = self._gradient or self.term.evaluate(self.x)._gradient, None
        if finish is None:
            raise InputError(f"{type(self.term).__name__} has no gradient")
        return finish()

    def add_gradient(self, total: Tensor) -> None:
        """total += the gradient. A point may do this without an image-sized temporary."""
        total += self.gradient()

    def along(self, direction: Tensor, differentiate: bool = True) -> Line:
        """The term on the line through x."""
        term = self.term
        return lambda x, length: term.evaluate(x, differentiate)


class Additive(Point):
    """A point whose gradient is given by a function that adds it to an image."""

    def __init__(self, term: Term, x: Tensor, value: Tensor, add: Callable[[Tensor], None]) -> None:
        super().__init__(term, x, value)
        self._add = add

    def gradient(self) -> Tensor:
        self._add(total := self.x.new_zeros(self.x.shape))
        return total

    def add_gradient(self, total: Tensor) -> None:
        self._add(total)


class Term(ABC):
    """A function of an image."""

    passes = 0.0
    """Forward and backward passes of a network so far, in whole images."""

    rounds = False
    """Whether its gradient is of low precision unless `EXACT_GRADIENTS` is set."""

    @abstractmethod
    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        """The term at x. If not `differentiate`, nothing need be kept for the gradient."""

    def value(self, x: Tensor) -> Tensor:
        return self.evaluate(x, differentiate=False).value

    def restrict(self, x: Tensor, box: Box) -> Term:
        """u ↦ the term at x with u in the box, up to a constant."""
        raise InputError(f"{type(self).__name__} cannot be split into blocks; use one block")

    def __add__(self, other: Term) -> Term:
        """Smooth terms make a `Sum`, and with one that has only a prox they make a `Problem`."""
        if not isinstance(other, Term):
            return NotImplemented
        terms = [*_summands(self), *_summands(other)]
        smooth = [term for term in terms if isinstance(term, Smooth)]
        nonsmooth = [term for term in terms if not isinstance(term, Smooth)]
        if not nonsmooth:
            return _total(smooth)
        joined = (
            nonsmooth[0]
            if len(nonsmooth) == 1
            else nonsmooth[0].join(nonsmooth[1]) or nonsmooth[1].join(nonsmooth[0])
        )
        if joined is None:
            names = " and ".join(type(term).__name__ for term in nonsmooth)
            raise InputError(f"{names} have no gradient, and a problem can hold only one such term")
        return Problem(_total(smooth), joined) if smooth else joined  # type: ignore[arg-type]

    def join(self, other: Term) -> Term | None:
        """One term with a prox for the sum of two such terms, if this one knows of any."""
        return None

    def __radd__(self, other: int) -> Term:
        """For the 0 that `sum` starts from."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


class Smooth(Term):
    """A term whose points have a gradient. Its value may be ∞ outside an open domain."""

    preconditioner: Operator | None = None
    """An operator A whose AᵀA is roughly the term's Hessian. It affects only a solver's speed."""

    def gradient(self, x: Tensor) -> Tensor:
        return self.evaluate(x).gradient()

    def known_curvature(self, direction: Tensor) -> Tensor | float:
        """The part of dᵀ∇²f d that is the same at every x and costs no network pass."""
        return 0.0

    def restrict(self, x: Tensor, box: Box) -> Smooth:
        return Embedded(self.evaluate, x, box)


class Estimate(NamedTuple):
    """An approximate minimiser x + `move` of P(y) = φ(y) + ‖y − z‖²/(2·step).

    `change` is at least P(x + move) − P(x). `bound`, from a dual point, is at most the least
    change that can be had; None says that the move is exact.
    """

    move: Tensor
    change: Tensor
    bound: Tensor | None


class Proximable(Term):
    """A term with a proximal map. A step is a number, or a tensor of one number a pixel."""

    @abstractmethod
    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        """argmin φ(y) + ‖y − z‖²/(2·step)."""

    def feasible(self, x: Tensor) -> Tensor:
        """Where a solver starts when it is given x, which is not changed."""
        return x

    def approach(self, here: Point, shift: Tensor, step: float | Tensor) -> Iterator[Estimate]:
        """Ever better estimates of prox(x + shift), of which the solver takes what it needs."""
        y = self.prox(here.x + shift, step)
        move = y - here.x
        yield Estimate(
            move, self.value(y) - here.value + dot(move, (move / 2 - shift) / step), None
        )


def iterated_prox(term: Proximable, z: Tensor, step: float | Tensor, most: int) -> Tensor:
    """The prox to within rounding, from at most so many of the term's estimates."""
    here = term.evaluate(term.feasible(z))
    enough = 10 * torch.finfo(z.dtype).eps * here.value
    for last in itertools.islice(term.approach(here, z - here.x, step), most):
        if last.bound is None or last.change - last.bound <= enough:
            break
    return here.x + last.move


class Embedded(Smooth):
    """u ↦ evaluate(context with u in the box)."""

    def __init__(
        self, evaluate: Callable[[Tensor, bool], Point], context: Tensor, box: Box
    ) -> None:
        self._evaluate, self._context, self._box = evaluate, context, box

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        whole = self._context.clone()
        self._box.of(whole).copy_(x)
        point = self._evaluate(whole, differentiate)
        return Point(self, x, point.value, lambda: self._box.of(point.gradient()).contiguous())


class Joint(Point):
    """A sum of terms at one x, with each term's own point in `parts`."""

    def __init__(self, term: Term, parts: Sequence[Point]) -> None:
        value = sum((part.value for part in parts[1:]), parts[0].value)
        super().__init__(term, parts[0].x, value)
        self.parts = parts

    def gradient(self) -> Tensor:
        total = self.parts[0].gradient()
        for part in self.parts[1:]:
            part.add_gradient(total)
        return total

    def along(self, direction: Tensor, differentiate: bool = True) -> Line:
        term, lines = self.term, [part.along(direction, differentiate) for part in self.parts]
        # A prior comes first among the parts but is evaluated last, as it keeps the most memory.
        return lambda x, length: Joint(term, [line(x, length) for line in lines[::-1]][::-1])


class Zero(Smooth, Proximable):
    """0."""

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return Point(self, x, x.new_zeros((), dtype=wide(x)), lambda: torch.zeros_like(x))

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return z.clone()

    def restrict(self, x: Tensor, box: Box) -> Zero:
        return self


class Sum(Smooth):
    """The sum of smooth terms. Its preconditioner is that of the first term that has one."""

    def __init__(self, *terms: Term) -> None:
        self.terms = [term for term in terms if isinstance(term, Smooth)]
        if nonsmooth := [type(term).__name__ for term in terms if term not in self.terms]:
            raise InputError(
                f"this solver needs every term's gradient, and {nonsmooth[0]} has none"
            )

    @property
    def preconditioner(self) -> Operator | None:  # type: ignore[override]
        offered = (term.preconditioner for term in self.terms)
        return next((each for each in offered if each is not None), None)

    @property
    def passes(self) -> float:  # type: ignore[override]
        return sum(term.passes for term in self.terms)

    @property
    def rounds(self) -> bool:  # type: ignore[override]
        return any(term.rounds for term in self.terms)

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return Joint(self, [term.evaluate(x, differentiate) for term in self.terms])

    def known_curvature(self, direction: Tensor) -> Tensor | float:
        return sum(term.known_curvature(direction) for term in self.terms)

    def restrict(self, x: Tensor, box: Box) -> Sum:
        return Sum(*(term.restrict(x, box) for term in self.terms))


@dataclass(frozen=True)
class Problem(Term):
    """F = f + φ, where f is `smooth` and φ is `proximable`."""

    smooth: Smooth
    proximable: Proximable

    def __post_init__(self) -> None:
        if not isinstance(self.smooth, Smooth):
            raise InputError(f"{type(self.smooth).__name__} has no gradient")
        if not isinstance(self.proximable, Proximable):
            raise InputError(f"{type(self.proximable).__name__} has no proximal map")

    @property
    def passes(self) -> float:  # type: ignore[override]
        return self.smooth.passes + self.proximable.passes

    @property
    def rounds(self) -> bool:  # type: ignore[override]
        return self.smooth.rounds

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Joint:
        terms = (self.smooth, self.proximable)
        return Joint(self, [term.evaluate(x, differentiate) for term in terms])

    def begin(self, start: Tensor, differentiate: bool = True) -> Joint:
        """The problem at a solver's start, which is first moved inside any bounds."""
        return self.evaluate(self.proximable.feasible(start), differentiate)

    def restrict(self, x: Tensor, box: Box) -> Problem:
        """A block is an ordinary problem, equal to the whole one up to a constant."""
        proximable = self.proximable.restrict(x, box)
        if not isinstance(proximable, Proximable):
            raise InputError(f"{type(self.proximable).__name__} has no proximal map on a block")
        return Problem(self.smooth.restrict(x, box), proximable)


def as_problem(term: Term) -> Problem:
    """A term as f + φ. Among smooth terms, the last one that has a prox as well is φ."""
    if isinstance(term, Problem):
        return term
    terms = _summands(term)
    for index in reversed(range(len(terms))):
        if isinstance(candidate := terms[index], Proximable):
            return Problem(_total(terms[:index] + terms[index + 1 :]), candidate)
    return Problem(_total(terms), Zero())


def _summands(term: Term) -> list[Term]:
    if isinstance(term, Problem):
        return [*_summands(term.smooth), *_summands(term.proximable)]
    if isinstance(term, Sum):
        return [inner for part in term.terms for inner in _summands(part)]
    return [] if isinstance(term, Zero) else [term]


def _total(terms: list[Term] | list[Smooth]) -> Smooth:
    if len(terms) == 1 and isinstance(terms[0], Smooth):
        return terms[0]
    return Sum(*terms) if terms else Zero()
