"""What an estimator with atoms does: encode, score and draw."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import is_dask, read_array
from .._checks.columns import (
    code_labels,
    fitted_columns,
    framed,
    index_of,
    output_library,
    output_names,
    wants_frame,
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
from ._layout import Layout, checked_atoms, chosen_atoms
from ._objective import Objective
from ._recordings.survey import is_recording, survey
from ._sliding.events import Events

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
    def reconstruct(
        self, X: Input, atoms: Input = None, refit: bool = False
    ) -> Array | list[Array]:
        """Denoise X and fill its gaps, or draw the part that some atoms explain.

        Dense codes are never held.

        Parameters
        ----------
        {samples}
        atoms : int, array-like or None, default=None
            The indices, or a mask, of the atoms to draw, without the baseline. None
            draws all of them on the baseline.
        refit : bool, default=False
            Whether the codes that are not zero are fitted again without the penalty.
            Set it to subtract events from X, as the penalty shrinks them. As in
            ``find_events``, shifted twins then count as the first of them.

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape of X. For a Dask array, a Dask array.
        """
        check_is_fitted(self)
        check_parameters("reconstruct", {"refit": refit}, {"refit": BOOLEAN})
        dictionary = self._geometry()[0]
        chosen = None if atoms is None else chosen_atoms(atoms, len(dictionary.atoms))
        if is_dask(X):
            return self._reconstruct_chunks(X, chosen, refit)
        if refit and chosen is not None:
            chosen = chosen[dictionary.leaders()]
        samples = self._read(X)
        items: list[Array] = []
        drawn: Iterable[Array]
        for batch, codes in self._coded_batches(samples, dictionary):
            if refit:
                free = Objective(0.0, bool(self.positive_code))
                codes = dictionary.refit(batch, codes, free, self._transform_settings())
            if chosen is None:
                drawn = dictionary.whole(batch, codes, refit)
            else:
                drawn = dictionary.draw(_outputs.by_atom(codes, chosen), batch.shapes)
            items += [item.astype(samples.dtype) for item in drawn]
        return samples.restore(items)

    @shared_docs
    def find_events(self, X: Input) -> Bunch:
        """Return a table with one row for each event that stands out of the noise.

        An event is one atom at one place. Smaller codes within its envelope only change
        its shape, and get no row. The noise is measured on X itself.

        Parameters
        ----------
        {samples}

        Returns
        -------
        Bunch
            Equally long arrays for ``pandas.DataFrame``, in the order of the samples
            and of time:

            sample
                The index of the sample.
            position
                Where the waveform peaks. Images have ``row`` and ``column`` instead.
            atom
                The index of the atom that fits best.
            amplitude
                The least-squares factor of that atom.
            snr
                Its size, in standard deviations of what the noise there would give.
        """
        check_is_fitted(self)
        dictionary, layout = self._geometry()
        if dictionary.full:
            raise ValueError(
                "find_events needs atoms that slide: give kernel_size. Full atoms have "
                "one position, and transform gives their codes."
            )
        table = (self._events_of_chunks(X) if is_dask(X) else self._events(X))._asdict()
        if layout.ndim == 1:
            del table["row"]
            table = {"position" if k == "column" else k: v for k, v in table.items()}
        return Bunch(**table)

    def _events(self, X: Input) -> Events:
        samples, dictionary = self._read(X), self._geometry()[0]
        model = self._coding_model(samples, dictionary)
        robust = bool(getattr(self, "robust", True))
        batches = list(dictionary.batches(samples))
        parts = [dictionary.events(batch, model, robust) for batch in batches]
        return Events.joined(parts, [len(batch) for batch in batches])

    @abstractmethod
    def _events_of_chunks(self, X: Input) -> Events:
        """Do as ``_events``, for a Dask array."""

    @abstractmethod
    def _reconstruct_chunks(self, X: Input, chosen: Array | None, refit: bool) -> Input:
        """Return the reconstruction of a Dask array, uncomputed."""

    def inverse_transform(self, X: Input) -> Array | list[Array]:
        """Return the samples that codes stand for.

        Codes hold no baseline. If the fit found one, signals are drawn on the level
        that each channel had there; ``reconstruct`` keeps their own drift.

        Parameters
        ----------
        X : array-like, sparse matrix or list of arrays
            Rows from ``transform``, for samples of the size seen in ``fit``; or maps
            from ``code_maps``, of any size.

        Returns
        -------
        ndarray or list of ndarray
            The samples, arranged as in ``fit``. Under ``set_output``, a dataframe of
            codes gives a table or a recording the columns that it had there.
        """
        check_is_fitted(self)
        dictionary, layout = self._geometry()
        if isinstance(X, list) and X and np.ndim(X[0]) > 1:
            items = [self._draw([maps], dictionary, layout)[0] for maps in X]
            return layout.restore(items, "list")
        items = self._draw(X, dictionary, layout)
        several = layout.form == "list" or (layout.form == "single" and len(items) > 1)
        drawn = layout.restore(items, "stack" if several else None)
        table = layout.form == "table"
        recording = layout.form == "single" and layout.channel_axis == -1
        if not (wants_frame(self, X) and drawn.ndim == 2 and (table or recording)):
            return drawn
        columns = fitted_columns(self)
        columns = self._atom_columns() if columns is None else columns
        return framed(
            drawn, output_library(self), columns, index_of(X) if table else None
        )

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
        n_axes = X.ndim - (self.channel_axis is not None)
        if n_axes <= self._geometry()[1].ndim and not self.image_shape:
            raise ValueError(
                f"A Dask array must hold whole samples along its first axis, but has "
                f"shape {X.shape}. For one sample, pass X[None]."
            )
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

    def _draw(self, X: Input, dictionary: Dictionary, layout: Layout) -> list[Array]:
        like = code_labels(self, X)
        codes = read_array(X, "X", like, accept_sparse="csr", allow_nd=True)
        are_maps = codes.shape[1] == len(dictionary.atoms) and not dictionary.full
        if are_maps and codes.ndim == 2 + layout.ndim:
            shape = (1, *codes.shape[2:])[-2:]
            codes = codes.reshape(len(codes), -1)
        else:
            shape = self._shape_of_rows(codes, dictionary, layout)
            if self.split_sign:
                half = codes.shape[1] // 2
                codes = codes[:, :half] - codes[:, half:]
        shapes = np.tile(shape, (codes.shape[0], 1))
        items = dictionary.draw(sparse.csr_matrix(codes), shapes)
        if dictionary.baseline is not None:
            items = [
                item + dictionary.baseline.offsets[:, None, None] for item in items
            ]
        return [item.astype(codes.dtype) for item in items]

    def _shape_of_rows(
        self, codes: Matrix, dictionary: Dictionary, layout: Layout
    ) -> tuple[int, ...]:
        """Return the height and width of the samples that rows of codes stand for."""
        shape = layout.sample_shape
        if shape is None and layout.ndim == 1 and layout.form != "list":
            shape = 1, max(codes.shape[1] // self._n_maps, 1)  # There was no fit.
        if shape is None or self.pooling is not None:
            raise ValueError(
                "Rows of codes cannot be drawn after pooling, nor without a fit to "
                "samples of one size. Use reconstruct, or pass code_maps."
            )
        expected = self._n_maps * (1 if dictionary.full else prod(shape))
        if codes.shape[1:] != (expected,):
            raise ValueError(
                "The number of components in the code is different from the number of "
                f"components in the dictionary. Expected {expected}, got "
                f"{prod(codes.shape[1:])}. For samples of a new size, pass the result "
                "of code_maps."
            )
        return shape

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
