"""The learner's fitted state: plain values, from which the dictionary is rebuilt."""

import numpy as np

from .._checks.samples import Samples
from .._checks.warnings import warn
from .._typing import Array, Input
from . import _rank_one
from ._chunked import ChunkedCoding
from ._dictionary import Dictionary, from_public, to_public
from ._layout import Layout, read_atoms
from ._parameters import DictionaryParameters
from ._recordings.baseline import Baseline
from ._sliding.lowpass import count_low_pass


def state_of(samples: Samples, dictionary: Dictionary) -> dict[str, object]:
    """Return the attributes that store ``dictionary``, fitted to ``samples``."""
    atoms, baseline = dictionary.atoms, dictionary.baseline
    components = to_public(atoms, samples.ndim, samples.channel_axis is not None)
    return {
        "components_": components.astype(samples.dtype),
        "n_components_": len(atoms),
        "baseline_width_": None if baseline is None else baseline.width,
        "_baseline": None if baseline is None else tuple(baseline),
        "_atom_shape": atoms.shape[1:],
        "_n_fixed": dictionary.n_fixed,
        "_full": dictionary.full,
        "_circular": dictionary.circular,
        "_shortcuts": dictionary.shortcuts,
        "_glitch_noise": dictionary.glitch_noise,
        "_least_glitch": dictionary.least_glitch,
        "_whitening": dictionary.whitening,
        "_channel_whitening": dictionary.channel_whitening,
        "_of_noise": dictionary.of_noise,
        "_ndim": samples.ndim,
        "_channel_axis": samples.channel_axis,
        "_form": samples.form,
        "_sample_shape": samples.common_shape,
        "_past": None,
    }


def shares(energies: Array, n_fixed: int) -> Array:
    """Return ``component_shares_``, given the energies of the learned atoms' codes."""
    return np.r_[np.zeros(n_fixed), energies / (energies.sum() or 1)]


class LearnedAtoms(ChunkedCoding):
    """Reads the attributes that a fit sets, or ``components_`` alone."""

    _pursues_by_default = False
    _alpha_parameter = "alpha"
    components_: Array
    alpha_: float
    alpha_max_: float
    noise_: float | None
    baseline_width_: int | None
    artefacts_: Array
    component_shares_: Array
    error_: Array
    n_steps_: int
    _past: tuple[Array, ...] | None  # The statistics of partial_fit.
    _unit: float  # The size of the data that set alpha_.
    _zero_mean: bool
    _glitch_noise: float | None = None
    _least_glitch: float = 0.0
    _whitening: Array | None = None
    _channel_whitening: Array | None = None
    _of_noise: bool = False

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _parameters(self) -> DictionaryParameters:
        names = DictionaryParameters._fields
        return DictionaryParameters._make(map(vars(self).__getitem__, names))

    def _geometry(self) -> tuple[Dictionary, Layout]:
        given = self._given_atoms()
        if self._as_fitted(given):
            atoms = from_public(given, self._atom_shape)
            dictionary = Dictionary(
                atoms,
                n_fixed=self._n_fixed and count_low_pass(atoms),
                full=self._full,
                circular=self._circular,
                baseline=self._baseline and Baseline(*self._baseline),
                shortcuts=self._shortcuts,
                glitch_noise=self._glitch_noise,
                least_glitch=self._least_glitch,
                whitening=self._whitening,
                channel_whitening=self._channel_whitening,
                merges_twins=True,
                of_noise=self._of_noise,
            )
            form, shape = self._form, self._sample_shape
            return dictionary, Layout(self._ndim, self._channel_axis, form, shape)
        atoms, full, layout = read_atoms(
            given,
            "components_",
            kernel_size=self.kernel_size,
            channel_axis=self.channel_axis,
            image_shape=self.image_shape,
        )
        n_fixed = 0 if full or self.lowpass_sigma is None else count_low_pass(atoms)
        return Dictionary(atoms, n_fixed, full, self.boundary == "circular"), layout

    def _as_fitted(self, components: Array) -> bool:
        """Tell whether a fit has made atoms of this shape."""
        if not hasattr(self, "_atom_shape"):
            return False
        blank = np.empty((0, *self._atom_shape))
        has_channels = self._channel_axis is not None
        return (
            components.shape[1:] == to_public(blank, self._ndim, has_channels).shape[1:]
        )

    def _draw(self, X: Input, dictionary: Dictionary, layout: Layout) -> list[Array]:
        items, baseline = super()._draw(X, dictionary, layout), dictionary.baseline
        if baseline is not None and baseline.dominant:
            warn(
                "The fit took the slow part of X for drift, which codes do not hold. "
                "Use reconstruct to keep it, or fit with baseline=None "
                "if it belongs to the signals."
            )
        return items

    def _share_out_the_stream(self) -> None:
        """Set the shares from a Gram matrix of the codes, or from its diagonal."""
        if self._past is not None:
            gram = self._past[0].astype(np.float64)
            energies = gram if gram.ndim == 1 else np.diag(gram)
            self.component_shares_ = shares(energies, self.n_components_ - len(gram))

    def _own_alpha(self) -> float | None:
        automatic = getattr(self, "alpha_", None)
        return automatic if self.alpha == "auto" else float(self.alpha)

    def _report_blank_codes(self, alpha: float) -> None:
        if hasattr(self, "alpha_") and alpha > max(self.alpha_, self.alpha_max_):
            name = "alpha" if self.transform_alpha is None else "transform_alpha"
            self._warn_of_blank_codes(name, alpha)

    def _warn_of_blank_codes(self, name: str, alpha: float) -> None:
        warn(
            f"All codes are zero with {name}={alpha:.3g}. Choose a value below "
            f"alpha_max_={self.alpha_max_:.3g}, or scale X up."
        )

    def _patterns(self) -> tuple[Array, Array]:
        if not (self.rank_one and self.__sklearn_is_fitted__()):
            raise AttributeError("Only a fit with rank_one=True has patterns.")
        dictionary, layout = self._geometry()
        spatial, temporal = (
            factor.astype(dictionary.atoms.dtype)
            for factor in _rank_one.factors(dictionary.atoms)
        )
        return spatial, temporal if layout.ndim == 2 else temporal[:, 0]

    @property
    def spatial_patterns_(self) -> Array:
        """Each rank-one atom's pattern over the channels."""
        return self._patterns()[0]

    @property
    def temporal_patterns_(self) -> Array:
        """Each rank-one atom's waveform."""
        return self._patterns()[1]

    def _upgrade(self, state: dict[str, object], version: int) -> None:
        if version < 2:
            self._from_format_1(state)
        if version < 3:  # A number for alpha used to leave all outliers in.
            robust = "auto" if state["alpha"] == "auto" else False
            state.update(baseline="auto", robust=robust, whiten=False, batch_size=None)
            if isinstance(k := state.get("n_components_"), int):
                state["component_shares_"] = np.full(k, np.nan)  # Only X could tell.
            if "n_iter_" in state:
                state["n_steps_"] = state["n_iter_"]

    def _from_format_1(self, state: dict[str, object]) -> None:
        state["rank_one"] = False
        if "components_" in state:
            none = np.empty((0, 3), np.intp)
            state.update(
                _shortcuts=False,
                _baseline=None,
                baseline_width_=None,
                noise_=None,
                artefacts_=none,
            )
            # Its transform used the weight of its fit, whatever had been set since.
            stale = state["alpha"] not in ("auto", state.get("alpha_", state["alpha"]))
            if stale and state["transform_alpha"] is None:
                state["transform_alpha"] = state["alpha_"]
