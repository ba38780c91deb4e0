"""What a fitted kernel does: restore, blur and score."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import is_dask, read_any, read_array
from .._checks.columns import (
    fitted_columns,
    framed,
    index_of,
    output_library,
    wants_frame,
)
from .._checks.labels import Labels, labels_of, share_labels
from .._checks.samples import Samples, read_samples
from .._checks.warnings import warn
from .._typing import Array, Input
from ..engine._model import BaseModel
from ..engine._shared_docs import shared_docs
from ._dask import restored_in_chunks
from ._inputs import cut_to, edited, number, per_channel, refuse_paths, require_whole
from ._inspect.alpha import count_colours
from ._inspect.gamma import to_light
from ._inspect.gaps import filled
from ._inspect.record import Inspection, Overrides
from ._kernel.likelihood import log_likelihood
from ._kernel.shapes import trimmed
from ._model import Noise
from ._poses import Camera
from ._restore import Restorer, blur, blur_turning


class KernelTransformer(OneToOneFeatureMixin, BaseModel):
    """The methods of ``BlindDeconvolver`` that only read the result of its fit."""

    kernel_: Array
    blur_found_: bool
    prior_: str
    noise_model_: str
    gain_: Array
    gamma_: float
    data_weight_: float
    theta_: float
    _noise_fields: list[tuple[Any, ...]]  # Of each channel's Noise.
    _reference: tuple[float, float] | None  # Of weight and theta, for the root's block.
    _camera: dict[str, Any] | None  # The state of a Camera, if the blur varies.

    @shared_docs
    def transform(self, X: Input) -> Array | list[Array]:
        """Restore each sample with the fitted kernel.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape and the units of X.
        """
        if is_dask(X):
            if getattr(self, "_camera", None):  # A chunk would not know where it lies.
                return self._transform_chunks(X, X.shape[1:])
            blank = self._check_chunks(X)
            overlaps = self._restorer(blank, len(self.gain_)).overlaps
            return restored_in_chunks(self, X, overlaps[-self._ndim :])
        samples = self._read(X)
        n_colours = self._count_colours(samples)
        if self.kernel_.max() == 1 and not self._camera and self.data_weight == "auto":
            ndim = max(samples.ndim, 2)
            return edited(
                samples, n_colours, lambda _, a: np.copyto(a, filled(a, ndim))
            )
        if self._reference is None and (self.solver == "classic" or self._circular):
            require_whole(samples.shapes.prod(axis=1).max() * samples.n_channels)
        restorer = self._restorer(samples, n_colours)

        def restore(item: Array, out: Array) -> None:
            replace(restorer, camera=self._camera_for(item))(item, out)

        return edited(samples, n_colours, restore)

    @shared_docs
    def inverse_transform(self, X: Input) -> Array | list[Array]:
        """Blur each sample with the fitted kernel.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape and the units of X. Under ``set_output``, a dataframe
            gives a dataframe with its labels.
        """
        as_frame, index = wants_frame(self, X), index_of(X)
        columns = labels_of(X).along(1)
        if hasattr(self, "n_features_in_") and not hasattr(self, "feature_names_in_"):
            names = self.get_feature_names_out()  # For labels that are not strings.
            if as_frame and share_labels(columns, names):
                X, columns = read_any(X, "X", Labels((names,))), fitted_columns(self)
        samples = self._read(X)
        kernel, white = np.atleast_2d(self.kernel_), self.data_range_

        def draw(item: Array, out: Array) -> None:
            values = item / np.float64(white)
            if camera := self._camera_for(item):
                out[...] = white * blur_turning(values, camera, self.gamma_)
            else:
                out[...] = white * blur(values, kernel, self.gamma_, self._circular)

        blurred = edited(samples, self._count_colours(samples), draw)
        if not (samples.form == "table" and as_frame):
            return blurred
        return framed(np.asarray(blurred), output_library(self), columns, index)

    @shared_docs
    def score(self, X: Input, y: object = None) -> float:
        """Return the log-likelihood of the kernel, with the sharp image integrated out.

        It needs no sharp image. It sees only the magnitude of the kernel's spectrum,
        and does not depend on the weights.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        float
            The mean over samples and frequencies; higher is better.
        """
        if is_dask(X):
            return self._score_chunks(X)
        samples = self._read(X)
        n_colours = self._count_colours(samples)
        return float(np.mean([self._score(i[:n_colours]) for i in samples.items]))

    def _score(self, item: Array) -> float:
        kernel, gamma = np.atleast_2d(self.kernel_), self.gamma_
        if self._ndim > 2:
            given = Overrides(robust=bool(self.robust))
            spectrum = Inspection([item], self._ndim, kernel, given).spectrum
            cost = spectrum.fit(spectrum.cells(kernel)).cost
            return -cost / (spectrum.counts.sum() or 1)
        kernel = cut_to(kernel, np.maximum(item.shape[1:], 3))
        camera = self._camera_for(item)
        if gamma == 1:
            return log_likelihood(item, kernel, self.data_range_, camera)
        # With the Jacobian it is a density of the values, whatever the gamma. Each
        # frequency stands for two of them.
        values = item / np.float64(self.data_range_)
        logs = np.log(gamma) + (gamma - 1) * np.log(abs(values).clip(1 / 255))
        light = to_light(values, gamma)
        return log_likelihood(light, kernel, 1.0, camera) + 2 * float(np.nanmean(logs))

    def kernel_at(self, row: float, column: float) -> Array:
        """Return the blur at one place of the fitted picture.

        Parameters
        ----------
        row, column : float
            The place, in pixels from the top left.

        Returns
        -------
        ndarray
            A kernel that sums to 1, with its centre at ``shape // 2``. Unless ``fit``
            found rotation, it is ``kernel_`` everywhere.
        """
        check_is_fitted(self)
        place = read_array(
            [row, column], "row and column", ensure_2d=False, dtype=float
        )
        if not self._camera:
            return self.kernel_.copy()
        camera = Camera.from_state(self._camera)
        if place.ndim > 1 or ((place < -0.5) | (place > camera.shape)).any():
            raise ValueError(
                f"row={row} and column={column} must be numbers within the fitted "
                f"picture, of shape {camera.shape}."
            )
        return trimmed(camera.kernels([place])[0]).astype(self.kernel_.dtype)

    def _camera_for(self, item: Array) -> Camera | None:
        """Return the fitted camera, unless its places mean nothing in ``item``."""
        if not self._camera:
            return None
        camera = Camera.from_state(self._camera)
        if item.shape[1:] == camera.shape:
            return camera
        warn(
            f"The blur varies over a picture of shape {camera.shape}, but this one has "
            f"{item.shape[1:]}, so it gets the centre's kernel everywhere. Fit on this "
            "picture, or with rotation=False."
        )
        return None

    def _has_columns(self) -> bool:
        return hasattr(self, "n_features_in_") or not self.__sklearn_is_fitted__()

    @available_if(_has_columns)
    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the input columns.

        Only a fit to a table has this method, and so only that obeys ``set_output``.

        Parameters
        ----------
        input_features : array-like of str or None, default=None
            The names, which must match those seen in ``fit``.

        Returns
        -------
        ndarray of str
            One name for each column.
        """
        return super().get_feature_names_out(input_features)

    def _read(self, X: Input) -> Samples:
        check_is_fitted(self)
        self._settings()
        refuse_paths(X)
        samples = read_samples(self, X, self._ndim)
        if self._reference is None:
            samples.kernel_shape(self.kernel_.shape, self._circular)
        return samples

    def _count_colours(self, samples: Samples) -> int:
        """Count the channels that share the blur, as in ``fit`` if that is unclear."""
        if self.alpha_channel == "auto" and samples.n_channels == self._n_channels:
            return len(self.gain_)
        return count_colours(samples, self.alpha_channel)

    def _restorer(self, samples: Samples, n_colours: int) -> Restorer:
        spectral, guessed = self._reference is None, self.data_range == "auto"
        weight, theta = self._reference or (1.0, 1.0)
        kernel = np.atleast_2d(self.kernel_).astype(np.float64)
        if not spectral:
            kernel = cut_to(kernel, 2 * samples.shapes.max(axis=0) + 1)
        return Restorer(
            kernel=kernel,
            camera=None,
            ndim=self._ndim,
            prior=self.prior_,
            is_spectral=spectral,
            gamma=self.gamma_,
            weight=(number(self.data_weight) or self.data_weight_) / weight,
            theta=(number(self.theta) or self.theta_) / theta,
            noises=self._noises(samples, n_colours),
            backgrounds=per_channel(self.background, "background", n_colours),
            white=self.data_range_ if spectral or guessed else self.data_range,
            has_white=self._has_white if spectral else not guessed,
            guessed_white=guessed,
            circular=self._circular,
            classic=self.solver == "classic",
            robust=bool(self.robust),
            settings=self._transform_settings(),
        )

    def _noises(self, samples: Samples, n_colours: int) -> list[Noise]:
        """Return the fitted noises, unless these channels were not those fitted."""
        if self._reference is None:
            return [Noise(0.0, self.noise_ * self.noise_)]
        if n_colours == len(self.gain_):
            return [Noise(*fields) for fields in self._noise_fields]
        given = Overrides(prior=self.prior_, noise=self.noise_model_)
        inspection = Inspection(samples.items, self._ndim, self.kernel_, given)
        return [inspection.noise(c, self.kernel_) for c in range(n_colours)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
