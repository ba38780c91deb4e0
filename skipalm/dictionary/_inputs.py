"""From the estimator's parameters and the data to a problem for the engine."""

from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._checks.memory import require_memory
from .._checks.samples import Samples
from .._typing import Array
from ._atoms import Dictionary
from ._coders import atoms_for_codes
from ._objective import Objective
from ._sliding.lowpass import gaussian_atoms
from ._start import varied_atoms

_DEFAULT_SIDE = 9
_MOST_DEFAULT_ATOMS = 32


def to_public(atoms: Array, ndim: int, has_channels: bool) -> Array:
    """Return atoms as ``components_`` holds them: channels last, if there are any."""
    atoms = np.moveaxis(atoms if ndim == 2 else atoms[:, :, 0], 1, -1)
    return np.ascontiguousarray(atoms if has_channels else atoms[..., 0])


def from_public(components: Array, atom_shape: tuple[int, ...]) -> Array:
    """Undo ``to_public``."""
    channels_last = components.reshape(-1, *atom_shape[1:], atom_shape[0])
    return np.ascontiguousarray(np.moveaxis(channels_last, -1, 1))


def blank_dictionary(estimator: Any, samples: Samples) -> tuple[Dictionary, Objective]:
    """Resolve the parameters. The learned atoms are still zero, and alpha too."""
    size = estimator.kernel_size
    sigma = estimator.lowpass_sigma
    images = samples.ndim == 2
    is_table = not images and samples.common_shape and samples.channel_axis is None
    full = size == "full" or (size == "auto" and bool(is_table))
    if full and samples.common_shape is None:
        raise ValueError(
            "kernel_size='full' needs samples of one size. Give kernel_size a number."
        )
    if full:
        shape = samples.shapes[0].tolist()
    elif size == "auto":
        shape = np.minimum(samples.shapes.min(axis=0), _DEFAULT_SIDE).tolist()
    else:
        shape = samples.kernel_shape(size, estimator.boundary == "circular")
    atom_shape = (samples.n_channels, *shape)
    high_pass = images and not full and prod(shape) > 1
    if sigma == "auto":
        sigma = (max(shape) - 1) / 2 if high_pass else None
    if full and sigma is not None:
        raise ValueError(
            "lowpass_sigma needs sliding atoms. Set it to None, or give kernel_size."
        )
    zero_mean = estimator.zero_mean
    if zero_mean == "auto":
        zero_mean = high_pass and not estimator.positive_dict
    if zero_mean and (estimator.positive_dict or prod(shape) == 1):
        raise ValueError(
            "zero_mean=True allows only zero atoms if they are non-negative or have "
            "one entry. Set zero_mean=False, or change positive_dict or kernel_size."
        )
    n_fixed = 0 if sigma is None else samples.n_channels
    atoms = np.zeros(
        (_n_atoms(estimator, samples, atom_shape, full, n_fixed), *atom_shape)
    )
    if n_fixed:
        atoms[:n_fixed] = gaussian_atoms(atom_shape, sigma)
    dictionary = Dictionary(atoms, n_fixed, full, estimator.boundary == "circular", 1.0)
    flags = estimator.positive_code, estimator.positive_dict, zero_mean
    return dictionary.for_peak(samples.peak), Objective(0.0, *map(bool, flags))


def _n_atoms(
    estimator: Any,
    samples: Samples,
    atom_shape: tuple[int, ...],
    full: bool,
    n_fixed: int,
) -> int:
    k, n_values = estimator.n_components, prod(atom_shape)
    pixels = int(samples.shapes.prod(axis=1).sum())
    if k is None and estimator.dict_init is not None:
        k = len(estimator.dict_init)
    elif k is None and estimator.code_init is not None:
        k = prod(np.shape(estimator.code_init)) // (len(samples) if full else pixels)
    elif k is None:
        k = n_values if full else min(n_values, _MOST_DEFAULT_ATOMS) + n_fixed
    k = int(k)
    if k <= n_fixed:
        raise ValueError(
            f"n_components={k} leaves no atom to learn beside the {n_fixed} low-pass "
            "atom(s). Raise n_components, or set lowpass_sigma=None."
        )
    if full:
        n_bytes = 8 * k * (4 * len(samples) + 4 * k + 40 * n_values)
    else:
        maps = 48 * k if estimator.solver == "classic" else 0
        n_bytes = pixels * (24 * atom_shape[0] + 24 + maps) + 320 * k * n_values
    advice = "Use fewer components or samples, partial_fit, or solver='auto'."
    require_memory(n_bytes, "This fit", advice)
    return k


def start(
    estimator: Any,
    samples: Samples,
    blank: Dictionary,
    coder: Any,
    model: Objective,
    rng: Any,
) -> tuple[Array, Any]:
    """Return the first learned atoms, and the first codes or None."""
    k, n_fixed, codes = len(blank.atoms), blank.n_fixed, None
    if estimator.code_init is not None:
        codes = _initial_codes(estimator.code_init, samples, k, coder.size)
        codes = codes[:, n_fixed * coder.size :]
        if model.positive_code:
            codes = codes.maximum(0)
    if estimator.dict_init is None:
        atoms = varied_atoms(coder.pieces(), k - n_fixed, model, rng)[0]
        return atoms if codes is None else atoms_for_codes(
            coder, atoms, codes, model
        ), codes
    given = check_array(
        estimator.dict_init, allow_nd=True, dtype=np.float64, input_name="dict_init"
    )
    expected = to_public(
        blank.atoms, samples.ndim, samples.channel_axis is not None
    ).shape
    if given.shape != expected:
        raise ValueError(
            f"dict_init has shape {given.shape}, but must have that of components_, "
            f"{expected}. Check n_components and kernel_size."
        )
    return model.on_atoms(from_public(given, blank.atoms.shape[1:])[n_fixed:]), codes


def _initial_codes(given: Any, samples: Samples, k: int, size: int) -> Any:
    if samples.common_shape is None:
        raise ValueError("code_init needs samples of one size. Use dict_init alone.")
    given = check_array(
        given,
        accept_sparse="csr",
        allow_nd=True,
        dtype=np.float64,
        input_name="code_init",
    )
    if (given.shape[0], prod(given.shape[1:])) != (len(samples), k * size):
        raise ValueError(
            f"code_init has shape {given.shape}, but must have shape "
            f"{(len(samples), k * size)}, as transform returns, or that of code_maps."
        )
    return sparse.csr_matrix(given.reshape(len(samples), -1))
