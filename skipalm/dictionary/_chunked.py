"""Coding a Dask array with one alpha for all its chunks."""

import copy
from functools import partial
from typing import ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._checks.samples import Samples
from .._typing import Array, Input
from ._decoder import SparseDecoding
from ._dictionary import Dictionary
from ._sliding.events import Events


def _draw_chunk(
    chunk: Array, model: SparseDecoding, atoms: Array | None, refit: bool
) -> Input:
    return (
        model.reconstruct(chunk, atoms, refit)
        if len(chunk)
        else chunk.astype(np.float32)
    )


def _events_of(chunk: Array, _: None, model: SparseDecoding) -> list[Events]:
    return [model._events(chunk)]


class ChunkedCoding(SparseDecoding):
    """Without a fit, measures alpha once, on the samples that set it in memory."""

    _alpha_parameter: ClassVar[str]  # The one that ``_own_alpha`` reads first.

    def _first_batch(self, X: Input) -> Array:
        """Fetch the samples of a Dask array on which alpha is measured."""
        from .._compute.chunks import by_samples

        X = by_samples(X)
        shape, dictionary = self._check_chunks(X).shapes[0], self._geometry()[0]
        count = 1 if dictionary.full else dictionary.first_batch_size(shape)
        return X[:count].compute()

    def _with_alpha(self, X: Input) -> Self:
        """Return the estimator, or a copy, that has nothing left to measure."""
        dictionary = self._geometry()[0]
        if self._own_alpha() is not None or dictionary.full:
            return self
        alpha = self._model(None, self._read(self._first_batch(X)), dictionary).alpha
        return copy.copy(self).set_params(**{self._alpha_parameter: alpha})

    def _transform_chunks(
        self, X: Input, shape: tuple[int, ...], csr: bool = False
    ) -> Input:
        model = self._with_alpha(X) if self.transform_alpha is None else self
        return SparseDecoding._transform_chunks(model, X, shape, csr)

    def _for_chunks(self, X: Input) -> Self:
        """Return a copy that codes every chunk with one alpha, and outlives a refit."""
        self._check_chunks(X)
        return copy.copy(self._with_alpha(X) if self.transform_alpha is None else self)

    def _reconstruct_chunks(self, X: Input, chosen: Array | None, refit: bool) -> Input:
        from .._compute.chunks import by_samples

        model, X = self._for_chunks(X), by_samples(X)
        dtype = np.float32 if X.dtype == np.float32 else np.float64
        draw = partial(_draw_chunk, model=model, atoms=chosen, refit=refit)
        return X.map_blocks(draw, meta=np.empty((0,) * X.ndim, dtype))

    def _events_of_chunks(self, X: Input) -> Events:
        """Measure the noise on the batches that an array in memory is cut into."""
        from .._compute.chunks import Shards, by_samples

        model, X = self._for_chunks(X), by_samples(X)
        shapes = np.tile(self._check_chunks(X).shapes, (len(X), 1))
        sizes = np.diff(Dictionary.batch_edges(shapes)).tolist()
        shards = Shards(X.rechunk({0: tuple(sizes)}), reused=False)
        return Events.joined(shards.ask(_events_of, model), sizes)

    def _score_chunks(self, X: Input) -> float:
        check_is_fitted(self)
        return SparseDecoding._score_chunks(self._with_alpha(X), X)

    def _check_chunks(self, X: Input) -> Samples:
        if np.isnan(X.shape[1:]).any():
            X = X.copy().compute_chunk_sizes()
        return super()._check_chunks(X)
