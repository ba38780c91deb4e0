"""The non-smooth term of one factor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._compute.dense import gram, inner
from .._typing import Array
from ..prox import ElasticNet, NonNegativeTopS, Prox, Simplex
from .factor_prox import SHORTEST, FactorProx


@dataclass(frozen=True)
class Volume:
    """``weight / 2 * logdet(I + D x F x' D)``.

    D and F are the diagonals of ``scales`` and of ``features``, for which None means 1.
    """

    weight: float
    scales: Array
    features: Array | None = None

    @cached_property
    def _both(self) -> Array:
        return np.outer(self.scales, self.scales)

    def _inside(self, x: Array) -> Array:
        x = x if self.features is None else x * np.sqrt(self.features)
        return np.eye(len(x)) + gram(x) * self._both

    def value(self, x: Array) -> float:
        return self.weight / 2 * np.linalg.slogdet(self._inside(x))[1]

    def hessian(self, x: Array) -> Array:
        """Return the Hessian of the quadratic that touches it from above at ``x``.

        That of each column is this times its entry of ``features``.
        """
        return self.weight * np.linalg.inv(self._inside(x)) * self._both


@dataclass(frozen=True)
class Centre:
    """Where a ridge is least: at ``point``, or else at the mean of the columns.

    Columns that are not ``observed`` end on that mean, and so need not count in it.
    """

    point: Array | None = None
    observed: Array | None = None

    def of(self, x: Array) -> Array:
        """Return it as a column."""
        if self.point is not None:
            return self.point[:, None]
        where = True if self.observed is None else self.observed
        return x.mean(axis=1, keepdims=True, dtype=np.float64, where=where)


@dataclass(frozen=True)
class Penalty(Prox):
    """A sign constraint, an elastic net, and at most ``limit`` non-zeros.

    The limit counts, and ``total`` is the sum, along ``axis`` of the stored factor:
    down each column of the codes (0), and along each row of the components (1).
    """

    axis: int
    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None
    positive: bool = True
    fixed: Array | None = None  # The first rows, if they are known.
    total: float | None = None
    volume: Volume | None = None
    centre: Centre | None = None  # Of the ridge; None is zero.
    term: FactorProx | None = None  # The caller's own, which excludes a limit.

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.limit is None and (self.term is None or self.term.f.convex)

    @property
    def weighted(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @property
    def only_sign(self) -> bool:
        others = self.limit, self.fixed, self.total, self.volume, self.term
        return not self.weighted and all(other is None for other in others)

    @property
    def is_swept_alone(self) -> bool:
        """Whether a step is only sweeps, which can form their linear term by tiles."""
        return all(field is None for field in (self.limit, self.total, self.centre))

    @property
    def is_homogeneous(self) -> bool:
        """Whether scaling a column of the data only scales that of the best factor."""
        return self.is_swept_alone and not (self.l1 or self.volume or self.n_fixed)

    @property
    def floor(self) -> float:
        return 0.0 if self.positive else -np.inf

    def with_centre(self, B: Array, x: Array, step: float = 1.0) -> Array:
        """Return a linear term, plus the one that the ridge has from its centre."""
        if self.centre is None:
            return B
        return B + (step * self.l2 * self.centre.of(x)).astype(B.dtype)

    def held(self, x: Array) -> "Penalty":
        """Return the penalty with its centre held where it is for ``x``."""
        if self.centre is None:
            return self
        return replace(self, centre=replace(self.centre, point=self.centre.of(x)[:, 0]))

    def deviation(self, x: Array) -> Array:
        """Return ``x`` less the centre of the ridge."""
        return x if self.centre is None else x - self.centre.of(x).astype(x.dtype)

    def completed(self, x: Array) -> Array:
        """Return ``x`` with the columns that were never observed at the centre."""
        if self.centre is None or self.centre.observed is None:
            return x
        x = np.where(self.centre.observed, x, self.centre.of(x).astype(x.dtype))
        return self.pinned(self.rescaled(x))

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        v = self.with_centre(v, v, step)
        if (term := self.term) is not None:  # Where x >= 0, the net is a quadratic.
            joint = term.non_negative if self.total is None else term.on_simplex
            by = 1 + step * self.l2
            return self.pinned(joint((v - step * self.l1) / by, step / by or SHORTEST))
        if self.total is not None:
            return self.pinned(self._on_simplex(v / (1 + step * self.l2), self.total))
        x = ElasticNet(self.l1, self.l2, positive=self.positive)(v, step)
        if self.limit is not None:
            x = np.ascontiguousarray(NonNegativeTopS(self.limit, axis=self.axis)(x))
        return self.pinned(x)

    def projected(self, x: Array) -> Array:
        """Return the nearest point at which the caller's term is finite, if any."""
        if (term := self.term) is None:
            return x
        x = self(x.astype(np.float64), 0.0)
        term.refuse_nan(x)
        gaps = abs(term.alone(x, SHORTEST) - x)[self.n_fixed :]
        broken = gaps.max(initial=0) > 1e-4 * x.max()
        if self.total is not None:
            broken |= abs(x.sum(axis=self.axis) / self.total - 1).max() > 1e-3
        if broken and term.f.convex:
            also = "" if self.total is None else " and sums to one"
            raise ValueError(
                f"No factor that is non-negative{also} satisfies {term.name}="
                f"{term.f!r}. Loosen it{', or leave sum_to_one out' if also else ''}."
            )
        return x

    def _on_simplex(self, v: Array, total: float) -> Array:
        v = v / v.dtype.type(total)
        if self.limit is not None:  # Far enough below the kept ones to end at 0.
            ranks = np.argsort(np.argsort(-v, self.axis, kind="stable"), self.axis)
            v = np.where(ranks < self.limit, v, v.min() - 2)
        return np.ascontiguousarray(Simplex(axis=self.axis)(v) * v.dtype.type(total))

    def rescaled(self, x: Array) -> Array:
        """Scale a non-negative ``x`` in place to its total, if any, and return it."""
        if self.total is not None:
            sums = x.sum(axis=self.axis, keepdims=True, dtype=np.float64)
            x *= self.total / np.where(sums > 0, sums, 1)
            self.pinned(x)
        return x

    def by_column(self, x: Array) -> Array | float:
        """Return the elastic net of each column."""
        if not self.weighted:
            return 0.0
        net = self.l1 * abs(x) + self.l2 / 2 * self.deviation(x) ** 2
        return net.sum(axis=0, dtype=float)

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def pinned(self, x: Array) -> Array:
        """Write the known rows into ``x``, and return it."""
        if self.fixed is not None:
            x[: self.n_fixed] = self.fixed
        return x

    def value(self, x: Array) -> float:
        """Return the penalty on a feasible ``x``."""
        value = 0.0 if self.volume is None else self.volume.value(x)
        if self.term is not None:
            value += self.term.value(x)
        if self.l1:
            value += self.l1 * float(
                (x if self.positive else abs(x)).sum(dtype=np.float64)
            )
        x = self.deviation(x)
        return value + (self.l2 / 2 * inner(x, x) if self.l2 else 0.0)
