"""What a fitted dictionary does: encode, score and draw."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.decomposition import sparse_encode
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import is_dask, standardise
from .._checks.samples import Samples, read_samples
from .._checks.warnings import warn
from .._estimator.base import BaseIPALM
from .._estimator.docs import shared_docs
from .._typing import Array
from . import _inputs, _outputs
from ._atoms import Dictionary
from ._objective import Objective

LASSO = ("auto", "lasso_lars", "lasso_cd")


class SparseCoding(ClassNamePrefixFeaturesOutMixin, BaseIPALM):
    """The fitted state of the estimator, and the methods that only read it."""

    alpha_: float
    _past: Any  # The statistics of partial_fit.

    @shared_docs
    def transform(self, X: Any) -> Any:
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
            size = 1 if self.pooling else self._dictionary().sizes(first.shapes)[0]
            return self._transform_chunks(
                X, (self._n_maps * int(size),), self.sparse_output
            )
        return self._transform(self._read(X))

    @shared_docs
    def code_maps(self, X: Any) -> Any:
        """Return the signed codes of each sample, as maps of its size.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray of shape (n_samples, n_components, ...), or list
            A list of maps if X is a list. Full atoms have one code, and no map.
        """
        samples = self._read(X)
        k, sizes = self.n_components_, self._dictionary().sizes(samples.shapes)
        _outputs.require_dense(float(k) * len(sizes) * sizes.max(), samples.dtype)
        maps = self._codes(samples).astype(samples.dtype).toarray()
        if self._full:
            return maps
        maps = maps.reshape(len(samples), k, -1)
        shapes = samples.shapes[:, -samples.ndim :]
        if samples.form != "list":
            return maps.reshape(len(samples), k, *shapes[0])
        return [
            m[:, : s.prod()].reshape(k, *s) for m, s in zip(maps, shapes, strict=True)
        ]

    @shared_docs
    def reconstruct(self, X: Any) -> Any:
        """Denoise X: encode it and draw it again, never holding dense codes.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape of X.
        """
        samples, dictionary = self._read(X), self._dictionary()
        items: list[Array] = [
            item.astype(samples.dtype)
            for batch in dictionary.batches(samples)
            for item in dictionary.draw(self._codes(batch), batch.shapes)
        ]
        return samples.restore(items)

    def inverse_transform(self, X: Any) -> Any:
        """Return the samples that codes stand for.

        Parameters
        ----------
        X : array-like, sparse matrix or list of arrays
            Rows from ``transform``, for samples of the size seen in ``fit``; or maps
            from ``code_maps``, of any size.

        Returns
        -------
        ndarray or list of ndarray
            The samples, arranged as in ``fit``.
        """
        check_is_fitted(self)
        if isinstance(X, list) and X and np.ndim(X[0]) > 1:
            layout = replace(self._layout(), form="list")
            return layout.restore([self._draw(np.asarray(maps)[None])[0] for maps in X])
        layout, items = self._layout(), self._draw(X)
        if layout.form == "list" or (layout.form == "single" and len(items) > 1):
            layout = replace(layout, form="stack")
        return layout.restore(items)

    @shared_docs
    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the objective per sample, at ``alpha_`` with the best codes.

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
        samples, dictionary = self._read(X), self._dictionary()
        how = self._model(self.alpha_), self._transform_settings(), 0
        objectives = [
            dictionary.encode(b, *how)[1] for b in dictionary.batches(samples)
        ]
        return -sum(objectives) / len(samples)

    def _dictionary(self) -> Dictionary:
        atoms = _inputs.from_public(self.components_, self._atom_shape)
        return Dictionary(atoms, self._n_fixed, self._full, self._circular, self._unit)

    def _layout(self) -> Samples:
        return Samples([], self._ndim, self._channel_axis, self._form)

    def _model(self, alpha: float) -> Objective:
        return Objective(float(alpha), bool(self.positive_code), False, False)

    def _read(self, X: Any) -> Samples:
        check_is_fitted(self)
        self._settings()
        samples = read_samples(self, X, self._ndim)
        n_channels, *shape = self._atom_shape
        if samples.n_channels != n_channels:
            raise ValueError(
                f"X has {samples.n_channels} channels, but the atoms have {n_channels}."
            )
        if self._full and samples.common_shape != tuple(shape):
            raise ValueError(
                f"Full atoms need samples of the fitted size, {shape[-self._ndim :]}."
            )
        height, width = self._sample_shape or (1, 1)
        flat = height > 1 and samples.shapes[0, 1] == height * width
        if flat and samples.form == "single":
            warn(
                f"X is read as one picture, but its rows are as long as the {height} x "
                f"{width} images seen in fit. If they are such images, reshape X."
            )
        samples.kernel_shape(tuple(shape[-self._ndim :]), self._circular)
        return samples

    def _algorithm(self, full: bool) -> str:
        name, count = self.transform_algorithm, self.transform_n_nonzero_coefs
        if not full and (name not in LASSO or count is not None):
            raise ValueError(
                f"transform_algorithm={name!r} with transform_n_nonzero_coefs={count} "
                "needs kernel_size='full'. Sliding atoms are coded by the lasso: leave "
                "both at their defaults, and set the sparsity with transform_alpha."
            )
        if name == "auto" and count is not None:
            return "omp"
        return "lasso" if name in LASSO else name

    def _codes(self, samples: Samples) -> Any:
        """Return the signed codes as CSR."""
        dictionary, algorithm = self._dictionary(), self._algorithm(self._full)
        alpha = self.alpha_ if self.transform_alpha is None else self.transform_alpha
        if (
            algorithm == "omp"
            and (self.transform_n_nonzero_coefs or 0) > self.n_components_
        ):
            raise ValueError(
                f"transform_n_nonzero_coefs={self.transform_n_nonzero_coefs} is more "
                f"than the {self.n_components_} atoms. Lower it."
            )
        if algorithm != "lasso":
            codes = sparse_encode(
                np.reshape(samples.items, (len(samples), -1)).astype(np.float64),
                dictionary.learned.reshape(self.n_components_, -1),
                algorithm=algorithm,
                n_nonzero_coefs=self.transform_n_nonzero_coefs,
                alpha=alpha,
                n_jobs=self.n_jobs,
                positive=self.positive_code,
            )
            return sparse.csr_matrix(codes)
        size = int(dictionary.sizes(samples.shapes).max())
        how = self._model(alpha), self._transform_settings(), size
        parts = [
            dictionary.encode(batch, *how)[0] for batch in dictionary.batches(samples)
        ]
        codes = sparse.vstack(parts, format="csr")
        if alpha > max(self.alpha_, self.alpha_max_):
            self._warn_if_zero(
                codes[:, self._n_fixed * size :], "transform_alpha", alpha
            )
        return codes

    def _warn_if_zero(self, codes: Any, name: str, alpha: float) -> None:
        if not codes.count_nonzero():
            warn(
                f"All codes are zero with {name}={alpha:.3g}. Choose a value below "
                f"alpha_max_={self.alpha_max_:.3g}, or scale X up."
            )

    def _check_output(self, samples: Samples, dictionary: Dictionary) -> None:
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

    def _transform(self, samples: Samples, known: Any = None) -> Any:
        dictionary, parts = self._dictionary(), []
        self._check_output(samples, dictionary)
        for batch in dictionary.batches(samples) if known is None else [samples]:
            codes = self._codes(batch) if known is None else known
            if self.split_sign:
                codes = _outputs.split_sign(codes)
            if self.pooling is not None:
                sizes = dictionary.sizes(batch.shapes)
                codes = _outputs.pool(codes, self._n_maps, sizes, self.pooling)
            parts.append(codes.astype(samples.dtype))
        codes = sparse.vstack(parts, format="csr")
        return codes if self.sparse_output else codes.toarray()

    def _draw(self, X: Any) -> list[Array]:
        dtypes = [np.float64, np.float32]
        codes = check_array(
            standardise(X), accept_sparse="csr", allow_nd=True, dtype=dtypes
        )
        dictionary, k = self._dictionary(), self.n_components_
        if codes.ndim == 2 + self._ndim and codes.shape[1] == k and not self._full:
            shape: Any = (1, *codes.shape[2:])[-2:]
            codes = codes.reshape(len(codes), -1)
        else:
            shape = self._sample_shape
            if shape is None or (self.pooling is not None):
                raise ValueError(
                    "Rows of codes cannot be drawn after pooling, or after a fit to "
                    "samples of different sizes. Use reconstruct, or pass code_maps."
                )
            if codes.shape[1:] != (self._n_features_out,):
                raise ValueError(
                    "The number of components in the code is different from the number "
                    "of components in the dictionary. Expected "
                    f"{self._n_features_out}, got {prod(codes.shape[1:])}. For samples "
                    "of a new size, pass the result of code_maps."
                )
            if self.split_sign:
                half = codes.shape[1] // 2
                codes = codes[:, :half] - codes[:, half:]
        items = dictionary.draw(
            sparse.csr_matrix(codes), np.tile(shape, (codes.shape[0], 1))
        )
        return [item.astype(codes.dtype) for item in items]

    def _adopt(self, samples: Samples, dictionary: Dictionary, learned: Array) -> None:
        """Store ``dictionary``, with the given learned atoms, as plain values."""
        atoms = np.concatenate([dictionary.atoms[: dictionary.n_fixed], learned])
        has_channels = samples.channel_axis is not None
        self.components_: Array = _inputs.to_public(
            atoms, samples.ndim, has_channels
        ).astype(samples.dtype)
        self.n_components_, self._atom_shape = len(atoms), atoms.shape[1:]
        self._n_fixed, self._full = dictionary.n_fixed, dictionary.full
        self._circular, self._unit = dictionary.circular, dictionary.unit
        self._ndim, self._channel_axis = samples.ndim, samples.channel_axis
        self._form, self._sample_shape = samples.form, samples.common_shape
        self._past = None

    @property
    def _n_maps(self) -> int:
        return self.n_components_ * (2 if self.split_sign else 1)

    @property
    def _n_features_out(self) -> int:
        if self._full or self.pooling is not None:
            return self._n_maps
        return self._n_maps * prod(self._sample_shape or (1,))
