"""From the learner's parameters and the data to a dictionary and its objective."""

from dataclasses import replace
from math import prod

import numpy as np

from .._checks.memory import require_memory
from .._checks.samples import Samples
from ._dictionary import Dictionary
from ._objective import Objective
from ._parameters import DictionaryParameters
from ._recordings.baseline import (
    Baseline,
    check_width,
    find_baseline,
    find_level,
    given_baseline,
    holds_trains,
    is_mostly_slow,
)
from ._recordings.survey import is_recording, is_sensor_array, is_short
from ._recordings.whitening import whitening_filter
from ._sliding.lowpass import gaussian_atoms

_DEFAULT_SIDE = 9
_MOST_DEFAULT_ATOMS = 32
_LEAST_FOR_A_BASELINE = 64  # In a shorter signal, a level is part of the pattern.


def blank_dictionary(
    params: DictionaryParameters, samples: Samples
) -> tuple[Dictionary, Objective]:
    """Resolve the parameters. The learned atoms are still zero, and alpha too."""
    size = params.kernel_size
    images = samples.ndim == 2
    rows = not images and samples.common_shape and samples.channel_axis is None
    full = size == "full" or (size == "auto" and bool(rows))
    if full and samples.common_shape is None:
        raise ValueError(
            "kernel_size='full' needs samples of one size. Give kernel_size a number."
        )
    if full:
        shape = samples.shapes[0].tolist()
    elif size == "auto":
        shape = np.minimum(samples.shapes.min(axis=0), _DEFAULT_SIDE).tolist()
    else:
        shape = samples.kernel_shape(size, params.boundary == "circular")
    atom_shape = (samples.n_channels, *shape)
    high_pass = images and not full and prod(shape) > 1
    automatic = (max(shape) - 1) / 2 if high_pass else None
    sigma = params.lowpass_sigma
    sigma = automatic if isinstance(sigma, str) else sigma
    if full and sigma is not None:
        raise ValueError(
            "lowpass_sigma needs sliding atoms. Set it to None, or give kernel_size."
        )
    zero_mean = params.zero_mean
    if zero_mean == "auto":
        zero_mean = high_pass and not params.positive_dict
    if zero_mean and (params.positive_dict or prod(shape) == 1):
        raise ValueError(
            "zero_mean=True allows only zero atoms if they are non-negative or have "
            "one entry. Set zero_mean=False, or change positive_dict or kernel_size."
        )
    n_fixed = 0 if sigma is None else samples.n_channels
    atoms = np.zeros(
        (_n_atoms(params, samples, atom_shape, full, n_fixed), *atom_shape)
    )
    if sigma is not None:
        atoms[:n_fixed] = gaussian_atoms(atom_shape, sigma)
    dictionary = Dictionary(
        atoms,
        n_fixed=n_fixed,
        full=full,
        circular=params.boundary == "circular",
    )
    _check_recording_parameters(params, samples, dictionary)
    if not full:
        dictionary = replace(
            dictionary, baseline=baseline_for(params, samples, atom_shape)
        )
    if params.whiten:
        if params.robust:
            dictionary = dictionary.noting_glitches(samples)
        taps = whitening_filter(dictionary.screened_coder(samples, np.float64).target)
        dictionary = replace(dictionary, whitening=taps)
    return dictionary, objective_for(params, 0.0, bool(zero_mean))


def objective_for(
    params: DictionaryParameters, alpha: float, zero_mean: bool
) -> Objective:
    return Objective(
        alpha,
        positive_code=bool(params.positive_code),
        positive_dict=bool(params.positive_dict),
        zero_mean=zero_mean,
        rank_one=bool(params.rank_one),
    )


def _from_below(params: DictionaryParameters) -> bool:
    return bool(params.positive_code and params.positive_dict)


def is_table(samples: Samples) -> bool:
    """Tell whether X holds several signals, one to a row."""
    return samples.form == "table" and len(samples) > 1


def slow_part(
    params: DictionaryParameters, samples: Samples, length: int
) -> Baseline | None:
    """Return the baseline that the signals would have as a recording, if large."""
    if not is_mostly_slow(samples.items, length):
        return None
    return find_baseline(samples.items, length, _from_below(params))


def leaves_baseline_to_us(params: DictionaryParameters) -> bool:
    return params.baseline == "auto" and params.lowpass_sigma == "auto"


def baseline_for(
    params: DictionaryParameters, samples: Samples, atom_shape: tuple[int, ...]
) -> Baseline | None:
    """Return the baseline of signals that have one.

    Codes cannot hold it. So where the slow part of each signal may be its shape, only a
    level that all share is taken: in a table, in signals that are short, and in a
    stack or list of slow curves with hardly an event.
    """
    shapes, length, below = samples.shapes, atom_shape[2], _from_below(params)
    if params.baseline not in ("auto", None):
        check_width(float(params.baseline), length)
        width = max(round(float(params.baseline)), 2)
        return given_baseline(samples.items, width, length, below)
    if not leaves_baseline_to_us(params) or samples.ndim != 1:
        return None
    long = shapes[:, 1].max() >= max(_LEAST_FOR_A_BASELINE, 1.5 * length)
    if not (long and is_recording(shapes, atom_shape, n_lengths=4)):
        return None
    if samples.form == "single" or is_sensor_array(atom_shape[0]):
        return find_baseline(samples.items, length, below)
    if not (is_table(samples) or is_short(shapes[:, 1].max())):
        found = find_baseline(samples.items, length, below)
        shaped = found is not None and found.dominant and len(samples) > 1
        if found is None or not shaped or holds_trains(samples.items, found):
            return found
    return find_level(samples.items, length, below)


def _check_recording_parameters(
    params: DictionaryParameters, samples: Samples, blank: Dictionary
) -> None:
    """Raise if a parameter for recordings meets other data."""
    signals = samples.ndim == 1 and not blank.full
    if params.baseline not in ("auto", None) and (blank.n_fixed or not signals):
        raise ValueError(
            f"baseline={params.baseline!r} needs atoms that slide over signals, with "
            "no low-pass atom. Set baseline='auto', or give kernel_size and leave out "
            "lowpass_sigma."
        )
    recording = signals and is_recording(samples.shapes, blank.atoms.shape[1:])
    for name in ("whiten", "robust"):
        if getattr(params, name) not in ("auto", False) and not recording:
            raise ValueError(
                f"{name}=True needs a recording: signals that together are at least 16 "
                f"times kernel_size and 512 entries long. Leave {name} out."
            )
    if params.whiten and params.positive_dict:
        raise ValueError(
            "whiten=True cannot keep atoms non-negative. Set whiten=False, or "
            "positive_dict=False."
        )


def _n_atoms(
    params: DictionaryParameters,
    samples: Samples,
    atom_shape: tuple[int, ...],
    full: bool,
    n_fixed: int,
) -> int:
    k, n_values = params.n_components, prod(atom_shape)
    pixels = int(samples.shapes.prod(axis=1).sum())
    if k is None and params.dict_init is not None:
        k = len(params.dict_init)
    elif k is None and params.code_init is not None:
        k = prod(np.shape(params.code_init)) // (len(samples) if full else pixels)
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
        maps = 48 * k if params.solver == "classic" else 0
        n_bytes = pixels * (24 * atom_shape[0] + 24 + maps) + 320 * k * n_values
    advice = "Use fewer components or samples, partial_fit, or solver='auto'."
    require_memory(n_bytes, "This fit", advice)
    return k
