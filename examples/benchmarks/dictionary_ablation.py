"""What each part of the model of a recording earns: F1 with it, and without it.

The rules for faults were written on planted atoms in white noise. Here they meet real
recordings, to which faults are added. Private names are replaced to turn a part off.
"""

import warnings
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from common import main, table
from dictionary_events import RECORDS, Task, best_atom, by_skipalm, f1, load, planted
from scipy import ndimage, signal

from skipalm.dictionary._recordings.channels import Channels

HEADER = "part", "fault", "data", "with it", "without"


class Case(NamedTuple):
    task: Task
    truth: Any
    tolerance: int
    one_unit: bool  # Whether the truth is that of one atom, or of all.


def hearts(
    folder: Path,
    n_atoms: int = 4,
    length: int = 72,
    leads: int = 2,
    one_kind: bool = False,
) -> list[Case]:
    """Return the records at 120 Hz; with ``one_kind``, only their usual beats count."""
    data, cases = load(folder, "arrhythmia"), []
    for record in RECORDS:
        X = signal.resample_poly(data[f"adc_{record}"][:, :leads] - 1024.0, 1, 3)
        beats, kinds = data[f"beats_{record}"] // 3, data[f"kinds_{record}"]
        if one_kind:
            beats = beats[kinds == mode(kinds)]
        cases.append(Case(Task(X, n_atoms, length, record), beats, 18, one_kind))
    return cases


def neurons(folder: Path, n_atoms: int = 8, count: int = 3) -> list[Case]:
    """Return the first ten seconds of the tetrode, with a planted unit in each."""
    cases = []
    for seed in range(200, 200 + count):
        X, times = planted(folder, seed)
        task = Task(X[:150_000], n_atoms, 45, seed)
        cases.append(Case(task, times[times < 149_950], 8, True))
    return cases


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> Any:
    noise = ndimage.gaussian_filter1d(rng.normal(size=shape), width, axis=0)
    return noise / noise.std()


# Each fault changes X, given the height of its events and the length of an atom. It
# returns the times at which no event can be seen any more.
def no_fault(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    return []


def movements(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    times = rng.integers(len(X) - length, size=(6, 1)) + np.arange(length)
    for span in times:
        burst = _smooth(rng, X[span].shape, length / 30)
        X[span] += 20 * height * np.hanning(length)[:, None] * burst
    return times


def loud_stretch(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    times = np.arange(len(X) // 2, len(X) * 2 // 3)
    X[times] += 3 * height * _smooth(rng, X[times].shape, length / 30)
    return times


def loose_wire(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    part = X[: len(X) * 2 // 5, 1]
    part += 3 * height * _smooth(rng, part.shape, length / 100)
    return []


def saturation(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    X[rng.integers(len(X), size=len(X) // (5 * length)), 0] = 32767
    return []


def jumps(X: Any, height: float, length: int, rng: np.random.Generator) -> Any:
    """Move the level of one channel for a while, where there is no other drift."""
    X[:] = signal.sosfiltfilt(signal.butter(3, 1 / length, "high", output="sos"), X.T).T
    X[len(X) // 3 : len(X) // 3 + 30 * length, 0] += 5 * height
    return []


def score(cases: list[Case], fault: Callable[..., Any] = no_fault) -> float:
    """Return the mean F1 at the times that the fault leaves."""
    scores = []
    for task, truth, tolerance, one_unit in cases:
        X, lost = task.X.copy(), np.zeros(len(task.X), bool)
        height = np.quantile(abs(X - np.median(X, axis=0)), 0.999)
        lost[fault(X, height, task.length, np.random.default_rng(task.seed))] = True
        with warnings.catch_warnings(action="ignore"):
            events = by_skipalm(task._replace(X=X))
        kept, truth = ~lost[events.position], truth[~lost[truth]]
        events.position, events.atom = events.position[kept], events.atom[kept]
        if one_unit and kept.any():
            scores.append(best_atom(events, truth, tolerance)[0])
        else:
            scores.append(f1(events.position, truth, tolerance))
    return float(np.mean(scores))


def on_many_sensors(case: Case) -> Case:
    """Spread half a minute over 64 channels, with white noise thrice as strong."""
    rng = np.random.default_rng(case.task.seed)
    X = case.task.X[:3600] @ rng.normal(size=(case.task.X.shape[1], 64))
    X += 3 * X.std(axis=0).mean() * rng.normal(size=X.shape)
    return case._replace(
        task=case.task._replace(X=X), truth=case.truth[case.truth < 3600]
    )


def _apart(atoms: Any) -> Any:
    return np.arange(len(atoms))


# For each part, the private name that is replaced to turn it off, and by what.
SWITCHES: dict[str, tuple[str, Callable[..., Any]]] = {
    "weights": (
        "_recordings.weights.Weighting.weighted",
        lambda rule, target, *_, **__: (target, rule),
    ),
    "glitches": ("_recordings.survey.least_glitch", lambda *_: np.inf),
    "level jumps": ("_recordings.baseline._levels", lambda *_: (0, 0)),
    "drift under events": ("_sliding.workspace.Workspace.step_drift", lambda *_: None),
    "white directions": ("_recordings.survey.measure_channels", lambda _: Channels()),
    "twins": ("_dictionary.leaders", _apart),
    "doublets": ("_dictionary.doublets", lambda atoms: _apart(atoms) < 0),
    "alike in noise": (
        "_sliding.events.confounded",
        lambda _, __, atoms, *___: (_apart(atoms), np.ones(len(atoms))),
    ),
}


def _rows(
    part: str, fault: Callable[..., Any], **groups: list[Case]
) -> Iterator[list[str]]:
    name, replacement = SWITCHES[part]
    for label, cases in groups.items():
        kept = score(cases, fault)
        with patch(f"skipalm.dictionary.{name}", replacement):
            without = score(cases, fault)
        words = (text.replace("_", " ") for text in (fault.__name__, label))
        yield [part, *words, f"{kept:.3f}", f"{without:.3f}"]


def faults(folder: Path) -> None:
    """mean F1 of five ECGs, or three tetrodes, with faults added"""
    both = {"ECG": hearts(folder), "tetrode": neurons(folder)}
    rows = [
        _rows("weights", fault, **both)
        for fault in (no_fault, movements, loud_stretch, loose_wire)
    ]
    rows += [_rows("glitches", saturation, **both), _rows("level jumps", jumps, **both)]
    sensors = list(map(on_many_sensors, both["ECG"]))
    rows += [_rows("white directions", no_fault, ECG_on_64_channels=sensors)]
    table(HEADER, chain(*rows))


def events(folder: Path) -> None:
    """the parts of find_events, mostly with spare or overlong atoms"""
    spare = {
        "usual_beats_of_12_atoms": hearts(folder, 12, one_kind=True),
        "tetrode_with_16_atoms": neurons(folder, 16, 10),
    }
    rows = chain(
        _rows("drift under events", no_fault, one_lead=hearts(folder, leads=1)),
        _rows("doublets", no_fault, atoms_of_a_second=hearts(folder, 8, 120)),
        _rows("twins", no_fault, **spare),
        _rows("alike in noise", no_fault, **spare),
    )
    table(HEADER, rows)


if __name__ == "__main__":
    main(__doc__, faults, events)
