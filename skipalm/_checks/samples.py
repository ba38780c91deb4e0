"""How the two convolutional estimators read X as signals or images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from sklearn.utils import get_tags

from .._typing import Array, Input
from .arrays import float_dtype, peak_of, read_any, read_array
from .axes import looks_like_a_photograph, warn_of_axis_order
from .columns import (
    check_dims,
    fitted_columns,
    forget_columns,
    index_of,
    note_columns,
    read_table,
)
from .containers import is_nested
from .labels import labels_of, order_of, taken
from .parameters import NONE, Kind, integer
from .warnings import warn


def _sizes(most: int) -> Kind:
    return Kind(
        f"a tuple of up to {most} positive ints",
        lambda v: (
            isinstance(v, tuple | list)
            and 0 < len(v) <= most
            and all(map(integer(1).accepts, v))
        ),
    )


KERNEL_SIZE = integer(1) | _sizes(2)
VOLUME_KERNEL_SIZE = integer(1) | _sizes(4)
SAMPLE_KINDS = {
    "channel_axis": integer(-6) | NONE,
    "image_shape": _sizes(3) | NONE,
    "boundary": Kind("'free' or 'circular'", lambda v: v in ("free", "circular")),
}


@dataclass(frozen=True)
class Samples:
    """Views of the samples, each of shape (channels, height, width).

    A signal has height 1, and a volume has further axes. ``items`` is one array unless
    X was a list.
    """

    items: Sequence[Array] | Array
    ndim: int  # 1 for signals, 2 for images, and more for volumes.
    channel_axis: int | None  # Within one sample, counted from its end.
    form: str  # "table", "stack", "list" or "single".
    index: Input = None  # That of a pandas table, whose rows are the samples.
    # For each array of X, the order in which its channels or columns were read.
    orders: Sequence[Array | None] = ()

    def __len__(self) -> int:
        return len(self.items)

    @property
    def arrays(self) -> Sequence[Array]:
        """The fewest arrays that hold all the values."""
        return [self.items] if isinstance(self.items, np.ndarray) else self.items

    @property
    def shapes(self) -> Array:
        """The height and width of each sample."""
        if isinstance(self.items, np.ndarray):
            return np.tile(self.items.shape[2:], (len(self), 1))
        return np.array([item.shape[1:] for item in self.items])

    @property
    def common_shape(self) -> tuple[int, int] | None:
        shapes = self.shapes
        return tuple(shapes[0].tolist()) if (shapes == shapes[0]).all() else None

    @property
    def n_channels(self) -> int:
        return len(self.items[0])

    @property
    def dtype(self) -> type:
        return float_dtype(*self.arrays)

    @property
    def peak(self) -> float:
        return max(map(peak_of, self.arrays))

    @property
    def has_values(self) -> bool:
        """Whether any entry is observed."""
        return not all(np.isnan(np.fmax.reduce(a, axis=None)) for a in self.arrays)

    def restore(self, items: Sequence[Array] | Array) -> Any:
        """Return ``items`` arranged as X was."""

        def arrange(a: Array) -> Array:
            a = a if self.ndim > 1 else a[..., 0, :]
            axis = -1 - self.ndim
            if self.channel_axis is None:
                return np.squeeze(a, axis)
            return np.ascontiguousarray(np.moveaxis(a, axis, self.channel_axis))

        def reordered(a: Array, number: int = 0) -> Array:
            order = self.orders[number] if self.orders else None
            axis = -1 if self.form == "table" else self.channel_axis or -1
            return a if order is None else taken(a, np.argsort(order), axis)

        if self.form == "list":
            return [reordered(arrange(item), i) for i, item in enumerate(items)]
        if self.form == "single":
            return reordered(arrange(items[0]))
        stack = arrange(np.asarray(items))
        flat = self.form == "table"
        return reordered(stack.reshape(len(stack), -1) if flat else stack)

    def kernel_shape(self, kernel_size: Any, circular: bool) -> tuple[int, ...]:
        """Return a given ``kernel_size`` as a height and width that fit.

        Three taps, the fewest with a centre, also fit two entries with a free boundary.
        """
        sizes = np.broadcast_to(kernel_size, self.ndim).tolist()
        smallest = self.shapes.min(axis=0)[-self.ndim :].tolist()
        most = [3 if n == 2 and not circular else n for n in smallest]
        if np.any(np.greater(sizes, most)):
            hint = ""
            if self.channel_axis is None and smallest[-1] <= 4:
                hint = " If the last axis holds channels, set channel_axis=-1."
            raise ValueError(
                f"kernel_size={kernel_size} is larger than a sample, of shape "
                f"{tuple(smallest)} (n_features = {prod(smallest)}). Choose a smaller "
                f"kernel_size.{hint}"
            )
        return tuple(sizes) if self.ndim > 1 else (1, *sizes)


def read_samples(
    estimator: Any,
    X: Input,
    fitted_ndim: int | None = None,
    default_ndim: int | None = None,
    stacked: bool = False,
    known: Array | None = None,
) -> Samples:
    """Check X and split it into samples; ``fitted_ndim`` is None during a fit.

    NaN and masked entries pass, as NaN, if the estimator's tags allow them. Labelled
    channels or columns take the order of the fit, or without one that of ``known``.
    """
    size, axis = estimator.kernel_size, estimator.channel_axis
    fitting, gaps = fitted_ndim is None, get_tags(estimator).input_tags.allow_nan
    ndim = fitted_ndim or (
        len(size) if isinstance(size, tuple | list) else default_ndim
    )
    if fitting:
        forget_columns(estimator)
    finite = "allow-nan" if gaps else True

    def read(given: Input, first: bool = True) -> tuple[Array, Array | None]:
        """Return an array of X with its channels in order, and that order."""
        labels = labels_of(given)
        values = _checked(given, finite)
        channels = _from_end(axis, values.ndim)
        if fitting and first:
            note_columns(estimator, labels, channels)
        check_dims(estimator, labels)
        if channels is None and (known is None or values.ndim > 1):
            return values, None
        channels = channels or -1  # The columns of one row.
        wanted = fitted_columns(estimator)
        wanted = known if wanted is None else wanted
        order = order_of(labels.along(channels), wanted, "X", movable=True)
        return taken(values, order, channels), order

    if estimator.image_shape is None and _is_list_of_samples(X, axis, ndim):
        arrays, orders = zip(*(read(x, i == 0) for i, x in enumerate(X)), strict=True)
        parts = [_split(a[None], ndim, _from_end(axis, a.ndim), "list") for a in arrays]
        if len({(part.ndim, part.n_channels) for part in parts}) > 1:
            raise ValueError(
                "All samples must have the same numbers of axes and of channels; got "
                f"shapes {sorted({a.shape for a in arrays})}."
            )
        items = [part.items[0] for part in parts]
        if fitting and {a.shape for a in arrays} == {(arrays[0].size,)}:
            estimator.n_features_in_ = arrays[0].size  # Rows, as of a table.
        return replace(parts[0], items=items, orders=orders)

    n_axes, index = _n_axes(X), None
    spatial = n_axes - (axis is not None)
    rows = ndim == 1 and axis is None and hasattr(estimator, "n_features_in_")
    one_sample = spatial == ndim and not rows
    one_sample |= spatial == 1 and (axis is not None or isinstance(size, tuple | list))
    one_sample &= not stacked  # The first axis of a chunk always counts samples.
    if n_axes == 1 and not one_sample:
        length = size if isinstance(size, int | np.integer) else "length"
        hint = f", or for a signal give kernel_size one entry: ({length},)"
        raise ValueError(
            "Expected 2D array, got 1D array instead. Reshape your data with X[None] "
            f"if it is one sample{hint if fitting and not stacked else ''}."
        )
    if estimator.image_shape is not None or (
        n_axes <= 2 and axis is None and not one_sample
    ):
        index = index_of(X)
        X, order = read_table(estimator, X, fitting, known, ensure_all_finite=finite)
        if estimator.image_shape is not None:
            X = _unflatten(X, estimator.image_shape, axis)
        samples = _split(X, ndim, _from_end(axis, X.ndim), "table")
    elif one_sample:
        X, order = read(X)
        samples = _split(X[None], ndim, _from_end(axis, X.ndim), "single")
        if fitting and samples.ndim == 1:
            warn_of_axis_order(X, axis, samples.ndim, guessed=False)
    else:
        X, order = read(X)
        samples = _split(X, ndim, _from_end(axis, X.ndim), "stack")
        if fitting and not stacked:
            warn_of_axis_order(X, axis, samples.ndim, guessed=ndim is None)
    guessed = fitting and ndim is None and size != "full"
    if guessed and samples.ndim == 1 and looks_like_a_photograph(samples.arrays[0]):
        warn(
            f"X of shape {X.shape} looks like one picture, but is read as "
            f"{len(samples)} signals, one to a row. For a picture, give kernel_size "
            "two entries, such as (9, 9). For signals, give it one, such as (9,)."
        )
    return replace(samples, index=index, orders=[order])


def _n_axes(X: Input) -> int:
    if is_nested(X):
        return 1 + _n_axes(next(iter(X)))
    return len(X.shape) if hasattr(X, "shape") else read_any(X, "X").ndim


def _is_list_of_samples(X: Input, axis: int | None, ndim: int | None) -> bool:
    """Tell a list of samples from nested lists that spell out one array.

    Frames and the like of one shape are stacked, unless that would shift ``axis``,
    or their channels have different labels.
    """
    if not is_nested(X):
        return False
    if all(hasattr(x, "__array_interface__") and np.ndim(x) > 0 for x in X):
        return True
    if not all(hasattr(x, "__len__") for x in X):
        return False
    if len({tuple(x.shape) if hasattr(x, "shape") else np.shape(x) for x in X}) > 1:
        return True
    n_axes = len(getattr(next(iter(X)), "shape", ()))
    is_sample = n_axes > 1 and ndim in (None, n_axes - 1)
    if not is_sample or axis is None or not -n_axes <= axis < n_axes:
        return False
    first, *others = (np.asarray(labels_of(x).along(axis)) for x in X)
    return axis >= 0 or not all(np.array_equal(first, other) for other in others)


def _checked(X: Input, finite: str | bool) -> Array:
    """Check the values. Integers and half floats stay as they are, to save memory."""
    values = read_array(
        X,
        "X",
        dtype="numeric",
        allow_nd=True,
        ensure_2d=False,
        ensure_all_finite=finite,
    )
    return values.astype(np.float64) if values.dtype == bool else values


def _from_end(axis: int | None, n_axes: int) -> int | None:
    if axis is not None and not -n_axes <= axis < n_axes:
        raise ValueError(f"channel_axis={axis} is out of range for {n_axes} axes.")
    return None if axis is None else int(axis) % n_axes - n_axes


def _unflatten(X: Array, shape: Sequence[int], axis: int | None) -> Array:
    if prod(shape) != X.shape[1] or len(shape) != 2 + (axis is not None):
        raise ValueError(
            f"image_shape={shape} does not describe rows of {X.shape[1]} values. Give "
            "(height, width), or (height, width, channels) with channel_axis=-1."
        )
    return X.reshape(len(X), *shape)


def _split(stack: Array, ndim: int | None, axis: int | None, form: str) -> Samples:
    """Bring a stack of samples to the shape (n, channels, height, width)."""
    shape = stack.shape[1:]
    found = len(shape) - (axis is not None)
    narrow = found == 2 and shape[-1] in (3, 4) and shape[-2] >= 16
    volume = found > 2 and found == ndim
    extra = (found == 3 and (ndim or 0) < 3) or (found == 2 and ndim == 1)
    if axis is None and (extra or narrow):
        raise ValueError(
            f"A sample of shape {shape} seems to have channels. Set channel_axis=-1 if "
            "they are on its last axis. For one picture, give kernel_size two entries."
        )
    if axis == -stack.ndim:
        raise ValueError(
            "channel_axis names the axis of the samples, which comes first."
        )
    if not (found in (1, 2) or volume) or ndim not in (None, found) or 0 in shape:
        names = {None: "signals or images", 1: "signals", 2: "images"}
        wanted = names.get(ndim, "volumes")
        raise ValueError(
            f"Expected {wanted}, but a sample has shape {shape}. Give kernel_size one "
            "entry for each axis of a sample, and channel_axis for one of channels."
        )
    items = stack[:, None] if axis is None else np.moveaxis(stack, axis, 1)
    return Samples(items if found > 1 else items[:, :, None], found, axis, form)
