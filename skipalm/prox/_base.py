"""What the engine needs from the non-smooth part of an objective."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from .._public import Published
from .._typing import Array


class Prox(metaclass=Published):
    """A function f of one block, with its proximal map.

    To add one, subclass this, write the two methods, and set ``convex``.

    Attributes
    ----------
    convex : bool
        Whether f is convex. The ``"theory"`` step rule then allows steps twice as
        long, and inertia up to 1 instead of 1/2. False is always safe.
    """

    convex: bool = False

    @abstractmethod
    def __call__(self, v: Array, step: float = 1.0) -> Array:
        """Return the x that minimises ``f(x) + |x - v|^2 / (2 step)``.

        Parameters
        ----------
        v : ndarray
            The point to map. It is left unchanged.
        step : float, default=1.0
            The step length, which is 1 / tau in the paper.

        Returns
        -------
        ndarray
            The minimiser, in the shape of ``v``.
        """

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return f(x), which is infinite where a constraint is broken.

        Parameters
        ----------
        x : ndarray
            The point at which to evaluate f.

        Returns
        -------
        float
            The value.
        """


def as_floats(v: Array) -> Array:
    """Return ``v`` as float32 if it is, and otherwise as float64."""
    v = np.asarray(v)
    return v if v.dtype == np.float32 else v.astype(np.float64, copy=False)


def indicator(feasible: object) -> float:
    """Return the value of a constraint that holds where ``feasible`` is true."""
    return 0.0 if np.all(np.asarray(feasible)) else np.inf


def slack(x: Array) -> float:
    """Return how far rounding may move ``x`` off a constraint of unit size."""
    return float(np.sqrt(np.finfo(x.dtype).eps))


def map_rows(edit: Callable[[Array], object], v: Array, axis: int | None) -> Array:
    """Return a copy of ``v`` whose slices along ``axis`` were edited as rows."""
    v = as_floats(v)
    out = np.array(v if axis is None else np.moveaxis(v, axis, -1), order="C")
    edit(out.reshape(-1, out.size if axis is None else out.shape[-1]))
    return out if axis is None else np.moveaxis(out, -1, axis)
