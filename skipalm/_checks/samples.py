"""How the two convolutional estimators read X as signals or images."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, get_tags
from sklearn.utils.validation import validate_data

from .._typing import Array, Input
from .arrays import float_dtype, peak_of, standardise
from .axes import looks_like_a_photograph, warn_of_axis_order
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

        if self.form == "list":
            return [arrange(item) for item in items]
        if self.form == "single":
            return arrange(items[0])
        stack = arrange(np.asarray(items))
        return stack.reshape(len(stack), -1) if self.form == "table" else stack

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
) -> Samples:
    """Check X and split it into samples; ``fitted_ndim`` is None during a fit.

    NaN and masked entries pass, as NaN, if the estimator's tags allow them.
    """
    size, axis = estimator.kernel_size, estimator.channel_axis
    fitting, gaps = fitted_ndim is None, get_tags(estimator).input_tags.allow_nan
    ndim = fitted_ndim or (
        len(size) if isinstance(size, tuple | list) else default_ndim
    )
    if fitting:
        for stale in ("n_features_in_", "feature_names_in_"):
            vars(estimator).pop(stale, None)
    if _is_list_of_samples(X) and estimator.image_shape is None:
        arrays = [_checked(standardise(x), gaps) for x in X]
        parts = [_split(a[None], ndim, _from_end(axis, a.ndim), "list") for a in arrays]
        if len({(part.ndim, part.n_channels) for part in parts}) > 1:
            raise ValueError(
                "All samples must have the same numbers of axes and of channels; got "
                f"shapes {sorted({a.shape for a in arrays})}."
            )
        items = [part.items[0] for part in parts]
        if fitting and {a.shape for a in arrays} == {(arrays[0].size,)}:
            estimator.n_features_in_ = arrays[0].size  # Rows, as of a table.
        return Samples(items, parts[0].ndim, parts[0].channel_axis, "list")

    X = standardise(X)
    n_axes = len(X.shape) if hasattr(X, "shape") else np.asarray(X).ndim
    spatial = n_axes - (axis is not None)
    rows = ndim == 1 and axis is None and hasattr(estimator, "n_features_in_")
    one_sample = spatial == ndim and not rows
    one_sample |= spatial == 1 and (axis is not None or isinstance(size, tuple | list))
    one_sample &= not stacked  # The first axis of a chunk always counts samples.
    if n_axes == 1 and not one_sample:
        raise ValueError(
            "Expected 2D array, got 1D array instead. Reshape your data with X[None] "
            "if it is one sample, or for a signal give kernel_size one entry: (9,)."
        )
    if estimator.image_shape is not None or (
        n_axes <= 2 and axis is None and not one_sample
    ):
        X = validate_data(
            estimator,
            X,
            reset=fitting,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan" if gaps else True,
        )
        if estimator.image_shape is not None:
            X = _unflatten(X, estimator.image_shape, axis)
        samples = _split(X, ndim, _from_end(axis, X.ndim), "table")
    elif one_sample:
        X = _checked(X, gaps)
        samples = _split(X[None], ndim, _from_end(axis, X.ndim), "single")
        if fitting and samples.ndim == 1:
            warn_of_axis_order(X, axis, samples.ndim, guessed=False)
    else:
        X = _checked(X, gaps)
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
    return samples


def _is_list_of_samples(X: Input) -> bool:
    """Tell a list of samples from nested lists that spell out one array."""
    if isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1:
        X = list(X)
    if not isinstance(X, list | tuple) or not X:
        return False
    if all(hasattr(x, "__array_interface__") and np.ndim(x) > 0 for x in X):
        return True
    return all(hasattr(x, "__len__") for x in X) and len(set(map(len, X))) > 1


def _checked(X: Input, gaps: bool) -> Array:
    """Check the values. Integers and half floats stay as they are, to save memory."""
    if not sparse.issparse(X) and np.asarray(X).dtype.kind in "bO":
        X = np.asarray(X, np.float64)
    return check_array(
        X,
        allow_nd=True,
        ensure_2d=False,
        ensure_all_finite="allow-nan" if gaps else True,
        input_name="X",
    )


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
