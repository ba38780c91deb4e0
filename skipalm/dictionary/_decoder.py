"""From codes back to the samples: what they draw, and the events that they mark."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import is_dask, read_array
from .._checks.columns import (
    code_labels,
    fitted_columns,
    framed,
    index_of,
    output_library,
    wants_frame,
)
from .._checks.parameters import (
    BOOLEAN,
    check_parameters,
)
from .._typing import Array, Input, Matrix
from ..engine._shared_docs import shared_docs
from . import _outputs
from ._dictionary import Dictionary
from ._layout import Layout, chosen_atoms
from ._objective import Objective
from ._sliding.events import Events
from ._transformer import SparseCoding


class SparseDecoding(SparseCoding):
    """The methods that speak of samples and events, and not of codes."""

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
            ``find_events``, the drift is fitted with them, loose channels and loud
            stretches count little, and shifted twins count as the first of them.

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
        if refit:
            dictionary = replace(dictionary, weighs_noise=self._is_robust)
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

    @property
    def _is_robust(self) -> bool:
        return bool(getattr(self, "robust", True))

    def _events(self, X: Input) -> Events:
        samples, dictionary = self._read(X), self._geometry()[0]
        model = self._coding_model(samples, dictionary)
        batches = list(dictionary.batches(samples))
        parts = [dictionary.events(batch, model, self._is_robust) for batch in batches]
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
