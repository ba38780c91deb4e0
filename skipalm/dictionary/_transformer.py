"""What an estimator with atoms does: read samples, encode and score them."""

from abc import abstractmethod
from collections.abc import Iterator
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import is_dask
from .._checks.columns import (
    fitted_columns,
    framed,
    output_library,
    output_names,
)
from .._checks.labels import labels_of
from .._checks.parameters import (
    BOOLEAN,
    NON_NEGATIVE,
    NONE,
    Kind,
    check_parameters,
    integer,
    one_of,
)
from .._checks.samples import KERNEL_SIZE, SAMPLE_KINDS, Samples, read_samples
from .._checks.warnings import warn
from .._typing import Array, Input, Matrix
from ..engine._model import BaseModel
from ..engine._shared_docs import shared_docs
from . import _outputs
from ._dictionary import Dictionary
from ._full.coder import AUTOMATIC_ALPHA
from ._full.pursuit import pursue, soft_thresholds
from ._layout import Layout, checked_atoms
from ._objective import Objective
from ._recordings.survey import is_recording, survey

LASSO = ("auto", "lasso_lars", "lasso_cd")
CODING_KINDS = {
    **SAMPLE_KINDS,
    "kernel_size": one_of("auto", "full") | KERNEL_SIZE,
    "positive_code": BOOLEAN,
    "transform_algorithm": one_of(*LASSO, "lars", "omp", "threshold"),
    "transform_alpha": NON_NEGATIVE | NONE,
    "transform_n_nonzero_coefs": integer(1) | NONE,
    "split_sign": BOOLEAN,
    "pooling": one_of("max", "mean") | NONE,
    "sparse_output": BOOLEAN,
    "tol": NON_NEGATIVE,
    "n_jobs": Kind("an int", lambda v: isinstance(v, int | np.integer)) | NONE,
}


class SparseCoding(
    ClassNamePrefixFeaturesOutMixin, BaseModel, auto_wrap_output_keys=None
):
    """The methods that only read the atoms, which a subclass learns or is given."""

    _pursues_by_default: ClassVar[bool]  # Whether "auto" is "omp" for full atoms.
    _atoms_name: ClassVar[str] = "components_"  # The attribute that holds the atoms.

    def __init_subclass__(cls, **options: Any) -> None:
        # Scikit-learn's frames need one row of codes for each row of X, and a number of
        # columns that the fit has settled. So _transform makes the frames instead.
        super().__init_subclass__(**{**options, "auto_wrap_output_keys": None})

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what ``transform`` and ``fit_transform`` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"} or None, default=None
            An array, or that library's dataframe. None changes nothing.

        Returns
        -------
        estimator
            The estimator itself.
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}
        return self

    def _atom_columns(self) -> Array | None:
        """Return the labels that given atoms have for the columns or channels of X."""
        axes = labels_of(getattr(self, self._atoms_name)).axes
        full = len(axes) == 2 and isinstance(self.kernel_size, str)
        channels = self.channel_axis is not None and self.image_shape is None
        return axes[-1] if axes and (full or channels) else None

    def _given_atoms(self) -> Array:
        """Return the atoms as the caller holds them, in the order of the fit's X."""
        columns = None if self._atom_columns() is None else fitted_columns(self)
        return checked_atoms(getattr(self, self._atoms_name), self._atoms_name, columns)

    @abstractmethod
    def _geometry(self) -> tuple[Dictionary, Layout]:
        """Return the present atoms, and how samples are arranged."""

    @abstractmethod
    def _own_alpha(self) -> float | None:
        """Return the weight that ``score`` uses; None if it is yet to be measured."""

    def _report_blank_codes(self, alpha: float) -> None:
        """Warn if ``alpha`` is known to be the reason that all codes are zero."""

    @shared_docs
    def transform(self, X: Input) -> Matrix:
        """Return the codes of each sample, as one row.

        Parameters
        ----------
        {samples}

        Returns
        -------
        {ndarray, sparse matrix} of shape (n_samples, n_components * size)
            The code maps, one after another. ``size`` is 1 for full atoms and with
            ``pooling``. ``split_sign`` doubles the columns.
        """
        if is_dask(X):
            first = self._check_chunks(X)
            size = 1 if self.pooling else self._geometry()[0].sizes(first.shapes)[0]
            shape = (self._n_maps * int(size),)
            return self._transform_chunks(X, shape, self.sparse_output)
        return self._transform(self._read(X))

    @shared_docs
    def code_maps(self, X: Input) -> Array | list[Array]:
        """Return the signed codes of each sample, as maps of its size.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray of shape (n_samples, n_components, ...), or list
            A list of maps if X is a list. Full atoms have one code, and no map.
        """
        samples, dictionary = self._read(X), self._geometry()[0]
        k, sizes = len(dictionary.atoms), dictionary.sizes(samples.shapes)
        _outputs.require_dense(float(k) * len(sizes) * sizes.max(), samples.dtype)
        parts = [codes for _, codes in self._coded_batches(samples, dictionary)]
        maps = _stacked(parts).astype(samples.dtype).toarray()
        if dictionary.full:
            return maps
        maps = maps.reshape(len(samples), k, -1)
        shapes = samples.shapes[:, -samples.ndim :]
        if samples.form != "list":
            return maps.reshape(len(samples), k, *shapes[0])
        return [
            m[:, : s.prod()].reshape(k, *s) for m, s in zip(maps, shapes, strict=True)
        ]

    @shared_docs
    def score(self, X: Input, y: Input = None) -> float:
        """Return minus the lasso's objective per sample, with the best codes.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        float
            The score; higher is better.
        """
        if is_dask(X):
            return self._score_chunks(X)
        samples, dictionary = self._read(X), self._geometry()[0]
        model = self._model(self._own_alpha(), samples, dictionary)
        objectives = [
            dictionary.encode(batch, model, self._transform_settings())[1]
            for batch in dictionary.batches(samples)
        ]
        return -sum(objectives) / len(samples)

    def _model(
        self, alpha: float | None, samples: Samples, dictionary: Dictionary
    ) -> Objective:
        """Return the lasso. Without ``alpha``, measure that as a fit would."""
        positive = bool(self.positive_code)
        if alpha is None and not dictionary.full:
            first = next(dictionary.batches(samples))
            coder = dictionary.sliding_coder(first, samples.dtype)
            if is_recording(first.shapes, dictionary.atoms.shape[1:]):
                coder = coder.guided_by(*survey(coder.target, robust=True))
            alpha = coder.alphas(dictionary.learned, Objective(0.0, positive)).automatic
        return Objective(AUTOMATIC_ALPHA if alpha is None else float(alpha), positive)

    def _coding_model(self, samples: Samples, dictionary: Dictionary) -> Objective:
        alpha = self.transform_alpha
        return self._model(
            self._own_alpha() if alpha is None else alpha, samples, dictionary
        )

    def _check_chunks(self, X: Input) -> Samples:
        check_is_fitted(self)
        require_whole_samples(self, X, self._geometry()[1].ndim)
        return self._read(np.broadcast_to(0.0, (1, *X.shape[1:])))

    def _read(self, X: Input) -> Samples:
        check_is_fitted(self)
        check_parameters(type(self).__name__, vars(self), self._kinds)
        dictionary, layout = self._geometry()
        samples = read_samples(self, X, layout.ndim, known=self._atom_columns())
        check_fit_together(samples, dictionary)
        height, width = layout.sample_shape or (1, 1)
        flat = height > 1 and samples.shapes[0, 1] == height * width
        if flat and samples.form == "single":
            warn(
                f"X is read as one picture, but its rows are as long as the {height} x "
                f"{width} images seen in fit. If they are such images, reshape X."
            )
        return samples

    def _algorithm(self, full: bool) -> str:
        name, count = self.transform_algorithm, self.transform_n_nonzero_coefs
        if not full and (name not in LASSO or count is not None):
            raise ValueError(
                f"transform_algorithm={name!r} with transform_n_nonzero_coefs={count} "
                "needs kernel_size='full'. Sliding atoms are coded by the lasso: leave "
                "both at their defaults, and set the sparsity with transform_alpha."
            )
        if name == "auto" and full and (count is not None or self._pursues_by_default):
            return "omp"
        return "lasso" if name in LASSO else name

    def _coded_batches(
        self, samples: Samples, dictionary: Dictionary
    ) -> Iterator[tuple[Samples, Matrix]]:
        """Yield the samples a few at a time, with their signed codes as CSR."""
        algorithm = self._algorithm(dictionary.full)
        model = self._coding_model(samples, dictionary)
        size = int(dictionary.sizes(samples.shapes).max())
        used = False
        for batch in dictionary.batches(samples):
            if algorithm == "lasso":
                codes = dictionary.encode(
                    batch, model, self._transform_settings(), size
                )[0]
            else:
                codes = pursue(
                    np.asarray(batch.items, batch.dtype).reshape(len(batch), -1),
                    dictionary.learned.reshape(len(dictionary.atoms), -1),
                    algorithm=algorithm,
                    n_nonzero=self.transform_n_nonzero_coefs,
                    alpha=model.alpha,
                    positive=model.positive_code,
                    n_jobs=self.n_jobs,
                )
            used = used or bool(np.any(codes.indices >= dictionary.n_fixed * size))
            yield batch, codes
        if algorithm == "lasso" and not used:
            self._report_blank_codes(model.alpha)

    def _check_output(self, samples: Samples, dictionary: Dictionary) -> None:
        if self.sparse_output and output_library(self) != "default":
            raise ValueError(
                "A dataframe cannot hold a scipy sparse matrix. Set "
                "sparse_output=False, or call set_output(transform='default')."
            )
        if self.pooling is not None:
            return
        if samples.common_shape is None:
            raise ValueError(
                "Samples of different sizes have codes of different lengths. Set "
                "pooling='max' or 'mean', or use code_maps."
            )
        if not self.sparse_output:
            n_maps = len(dictionary.atoms) * (1.0 + self.split_sign)
            n_values = n_maps * dictionary.sizes(samples.shapes).sum()
            _outputs.require_dense(n_values, samples.dtype)

    def _thresholds(self, samples: Samples, dictionary: Dictionary) -> Array | None:
        """Return a plain array of ``"threshold"`` codes, which CSR would only slow."""
        shaped = self.split_sign or self.pooling or self.sparse_output
        plain = not shaped and output_library(self) == "default"
        if not plain or self._algorithm(dictionary.full) != "threshold":
            return None
        X: Array = np.asarray(samples.items, samples.dtype).reshape(len(samples), -1)
        if np.isnan(X.min()):
            return None
        atoms = dictionary.learned.reshape(len(dictionary.atoms), -1)
        model = self._coding_model(samples, dictionary)
        return soft_thresholds(X, atoms, model.alpha, model.positive_code)

    def _transform(self, samples: Samples, known: Matrix | None = None) -> Matrix:
        dictionary, parts = self._geometry()[0], []
        self._check_output(samples, dictionary)
        if (dense := self._thresholds(samples, dictionary)) is not None:
            return dense
        coded = self._coded_batches(samples, dictionary)
        for batch, codes in coded if known is None else [(samples, known)]:
            if self.split_sign:
                codes = _outputs.split_sign(codes)
            if self.pooling is not None:
                sizes = dictionary.sizes(batch.shapes)
                codes = _outputs.pool(codes, self._n_maps, sizes, self.pooling)
            parts.append(codes.astype(samples.dtype, copy=False))
        codes = _stacked(parts)
        if (library := output_library(self)) != "default":
            names = output_names(self, codes.shape[1])
            return framed(codes.toarray(), library, names, samples.index)
        return _outputs.as_configured(codes) if self.sparse_output else codes.toarray()

    @property
    def _n_maps(self) -> int:
        return len(self._geometry()[0].atoms) * (2 if self.split_sign else 1)

    @property
    def _n_features_out(self) -> int:
        dictionary, layout = self._geometry()
        if dictionary.full or self.pooling is not None:
            return self._n_maps
        return self._n_maps * prod(layout.sample_shape or (1,))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _stacked(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")


def require_whole_samples(estimator: BaseEstimator, X: Input, ndim: int) -> None:
    """Raise unless a Dask array has an axis before those of its samples."""
    n_axes = X.ndim - (estimator.channel_axis is not None)
    if n_axes <= ndim and not estimator.image_shape:
        raise ValueError(
            f"A Dask array must hold whole samples along its first axis, but has "
            f"shape {X.shape}. For one sample, pass X[None]."
        )


def check_fit_together(samples: Samples, dictionary: Dictionary) -> None:
    """Raise unless the atoms can code these samples."""
    n_channels, *shape = dictionary.atoms.shape[1:]
    size = tuple(shape[-samples.ndim :])
    if samples.n_channels != n_channels:
        raise ValueError(
            f"X has {samples.n_channels} channels, but the atoms have {n_channels}."
        )
    if dictionary.full and samples.common_shape != tuple(shape):
        raise ValueError(
            "Dictionary and X have different numbers of features. Full atoms need "
            f"samples of their own size, {size}; give kernel_size to make them slide."
        )
    samples.kernel_shape(size, dictionary.circular)
