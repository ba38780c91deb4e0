"""Tables of events from raw recordings, against their annotations.

Each method gets the number and size of the atoms. No threshold comes from the truth.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import main, table
from scipy import signal
from sklearn.cluster import KMeans
from sklearn.utils import Bunch

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder

SEEDS = range(100, 103)
RECORDS = 106, 119, 203, 207, 228
ALL = slice(None)
# The planted unit's height on each wire of the tetrode, for each seed.
FOOTPRINTS = (0.3, 0.5, 0.4, 1), (0.2, 1, 0.1, 0.6), (1, 0.6, 0.3, 0.5)
PEER_SECONDS, PEER_ATOMS = 8, 200  # Of processor time; and of data, in atoms' lengths.


class Task(NamedTuple):
    X: Any
    n_atoms: int
    length: int
    seed: int
    rank_one: bool = False


def paired(found: Any, truth: Any, tolerance: int) -> Any:
    """Give each annotation to the nearest event that has it as its own nearest.

    Return for each event the annotation's index, or -1.
    """
    result = np.full(len(found), -1)
    distances = abs(np.subtract.outer(found, truth))
    taken = set()
    for event in np.argsort(distances.min(axis=1)):
        mark = distances[event].argmin()
        if distances[event, mark] <= tolerance and mark not in taken:
            taken.add(mark)
            result[event] = mark
    return result


def f1(found: Any, truth: Any, tolerance: int) -> float:
    hits = np.count_nonzero(paired(found, truth, tolerance) >= 0)
    return 2 * hits / (len(found) + len(truth))


def best_atom(events: Bunch, truth: Any, tolerance: int) -> tuple[float, int]:
    """Return the highest F1 of one atom's events, and that atom."""
    return max(
        (f1(events.position[events.atom == j], truth, tolerance), j)
        for j in np.unique(events.atom)
    )


def learned(task: Task) -> Any:
    return ConvolutionalDictionaryLearning(
        task.n_atoms,
        kernel_size=(task.length,),
        channel_axis=-1,
        rank_one=task.rank_one,
        random_state=task.seed,
    ).fit(task.X)


def by_skipalm(task: Task) -> Bunch:
    return learned(task).find_events(task.X)


def high_passed(task: Task) -> Any:
    """Return X without the periods above two atoms, which the peers need."""
    sections = signal.butter(3, 1 / task.length, "high", output="sos")
    return signal.sosfiltfilt(sections, task.X.astype(float), axis=0)


def by_k_means(task: Task) -> Bunch:
    """Cluster the windows round the peaks of five robust deviations on any channel."""
    X, half = high_passed(task), task.length // 2
    sizes = abs(X) * 0.6745 / np.median(abs(X), axis=0)
    peaks = signal.find_peaks(sizes.max(axis=1), height=5, distance=half)[0]
    windows = X.take(peaks[:, None] + np.arange(-half, half), axis=0, mode="clip")
    clusters = KMeans(task.n_atoms, n_init=3, random_state=task.seed)
    atom = clusters.fit_predict(windows.reshape(len(peaks), -1))
    return Bunch(position=peaks, atom=atom)


class _OutOfTime(Exception):
    """Ends a run of alphacsc, which has no other way to be stopped by a callback."""


def _alphacsc_atoms(trials: Any, task: Task, n_iter: int) -> Any:
    from alphacsc import learn_d_z_multi

    kept, began = [], time.process_time()

    def watch(encoder: Any, objectives: Any) -> None:
        kept.append(encoder.D_hat.copy())
        if time.process_time() - began > PEER_SECONDS:
            raise _OutOfTime

    with suppress(_OutOfTime), redirect_stdout(None):
        learn_d_z_multi(
            trials / trials.std(),
            n_atoms=task.n_atoms,
            n_times_atom=task.length,
            n_iter=n_iter,
            rank1=task.rank_one,
            uv_constraint="auto",
            reg=0.2,
            lmbd_max="scaled",
            solver_z="lgcd",
            D_init="chunk",
            callback=watch,
            random_state=task.seed,
            raise_on_increase=False,
            verbose=0,
        )
    if not task.rank_one:
        return kept[-1].transpose(0, 2, 1)
    patterns, waves = np.hsplit(kept[-1], [trials.shape[1]])
    return waves[:, :, None] * patterns[:, None]


def by_alphacsc(task: Task) -> Bunch:
    """Learn on ten excerpts for a bounded time. It has no table, so ours is used."""
    X, size = high_passed(task), PEER_ATOMS * task.length // 10
    trials = np.array([part[:size].T for part in np.array_split(X, 10)])
    _alphacsc_atoms(trials[:1, :, : 4 * task.length].copy(), task, 1)  # It compiles.
    atoms = _alphacsc_atoms(trials, task, 60)
    return ConvolutionalSparseCoder(atoms, channel_axis=-1).find_events(X)


def load(folder: Path, name: str) -> Any:
    return np.load(folder / "recordings" / f"{name}.npz")


def beat_scores(events: Bunch, beats: Any, kinds: Any) -> list[float]:
    """Return the F1 of beats and of ventricular ones, and the intervals' error in ms.

    An atom stands for ventricular beats if most of its events are such beats.
    """
    marks = paired(events.position, beats, 54)
    right = (marks >= 0) & (kinds[marks] == "V")
    shares = np.bincount(events.atom, right) / np.maximum(np.bincount(events.atom), 1)
    called = shares[events.atom] > 0.5
    ventricular = 2 * np.sum(called & right) / (called.sum() + np.sum(kinds == "V"))
    lags = np.full(len(beats), np.nan)
    lags[marks[marks >= 0]] = (events.position - beats[marks])[marks >= 0]
    error = np.nanmedian(abs(np.diff(lags))) / 0.36
    return [f1(events.position, beats, 54), ventricular, error]


def blinks(folder: Path) -> tuple[Any, Any, Callable[[Any], Any]]:
    """Return the EEG, the times of its blinks, and the trace that defines those."""
    sections = signal.butter(3, [1, 10], "band", fs=128, output="sos")

    def trace(X: Any) -> Any:
        return signal.sosfiltfilt(sections, X[:, 0] - X[:, 1])

    X = load(folder, "eeg")["X"]
    return X, signal.find_peaks(trace(X), height=100, distance=32)[0], trace


def planted(folder: Path, seed: int) -> tuple[Any, Any]:
    """Return the tetrode with 200 more spikes of six deviations, and their times."""
    X, t = load(folder, "locust")["X"].astype(float), np.arange(-15, 30)
    deviations = np.median(abs(X - np.median(X, axis=0)), axis=0) / 0.6745
    wave = 0.35 * np.exp(-(((t - 8) / 6) ** 2)) - np.exp(-((t / 2.5) ** 2))
    slots = np.arange(100, len(X) - 100, 100)
    times = np.sort(np.random.default_rng(seed).choice(slots, 200, replace=False))
    heights = 6 * deviations * FOOTPRINTS[seed % len(FOOTPRINTS)]
    X[times[:, None] + t] += np.outer(wave / abs(wave).max(), heights)
    return X, times


def score(folder: Path, method: Callable[[Task], Bunch], seeds: range) -> None:
    """Print a method's table: the mean over the seeds, and the worst."""

    def row(name: str, values: Any) -> list[Any]:
        worst = np.max if name.endswith("ms") else np.min
        return [name, f"{np.mean(values):.3f}", f"{worst(values):.3f}"]

    def rows() -> Iterator[list[Any]]:
        data, scores = load(folder, "arrhythmia"), []
        for record in RECORDS:
            X, *truth = (data[f"{key}_{record}"] for key in ("adc", "beats", "kinds"))
            found = (method(Task(X, 4, 216, seed)) for seed in seeds)
            scores.append([beat_scores(events, *truth) for events in found])
            yield row(f"beats of {record}", np.array(scores[-1])[:, 0])
        names = "beats", "ventricular beats", "error of intervals, ms"
        yield from map(row, names, np.mean(scores, axis=0).T)
        X, times, _ = blinks(folder)
        found = (method(Task(X, 8, 128, seed, rank_one=True)) for seed in seeds)
        yield row("blinks", [best_atom(events, times, 20)[0] for events in found])
        spikes = []
        for seed in seeds:
            X, times = planted(folder, seed)
            spikes.append(best_atom(method(Task(X, 8, 45, seed)), times, 8)[0])
        yield row("planted unit", spikes)

    table(["F1", "mean", "worst seed"], rows())


def skipalm(folder: Path) -> None:
    """the raw recordings, with three seeds"""
    score(folder, by_skipalm, SEEDS)


def k_means(folder: Path) -> None:
    """peaks of the high-passed recordings, with three seeds"""
    score(folder, by_k_means, SEEDS)


def alphacsc(folder: Path) -> None:
    """its atoms of the high-passed recordings, with one seed"""
    score(folder, by_alphacsc, SEEDS[:1])


def variants(folder: Path) -> None:
    """the ECGs in other forms, with one seed; F1 of the beats of each record"""
    data = load(folder, "arrhythmia")

    def run(
        record: int,
        leads: slice = ALL,
        every: int = 1,
        stop: int = 216_000,
        n_atoms: int = 4,
        length: int = 216,
    ) -> float:
        X = signal.resample_poly(data[f"adc_{record}"][:stop, leads] - 1024.0, 1, every)
        found = by_skipalm(Task(X / 200, n_atoms, length // every, SEEDS[0])).position
        beats = data[f"beats_{record}"]
        return f1(every * found, beats[beats < stop], 54)

    forms: dict[str, dict[str, Any]] = {
        "first lead": {"leads": slice(1)},
        "second lead": {"leads": slice(1, 2)},
        "two minutes": {"stop": 43_200},
        "120 Hz": {"every": 3},
        "2 atoms, 120 Hz": {"every": 3, "n_atoms": 2},
        "8 atoms, 120 Hz": {"every": 3, "n_atoms": 8},
        "atoms of 0.3 s, 120 Hz": {"every": 3, "length": 108},
        "atoms of 1 s, 120 Hz": {"every": 3, "length": 360},
    }
    scores = {name: [run(r, **form) for r in RECORDS] for name, form in forms.items()}
    rows = ([name, *(f"{v:.2f}" for v in s), np.mean(s)] for name, s in scores.items())
    table(["form", *map(str, RECORDS), "mean"], rows)


def removal(folder: Path) -> None:
    """what is left of the blinks without their atom; the most constant atom"""
    X, times, trace = blinks(folder)
    near = times[:, None] + np.arange(-16, 17)

    def run(seed: int) -> list[Any]:
        model = learned(Task(X, 8, 128, seed, rank_one=True))
        atom = best_atom(model.find_events(X), times, 20)[1]
        before, after = trace(X), trace(X - model.reconstruct(X, atom, refit=True))
        count = len(signal.find_peaks(abs(after), height=100, distance=32)[0])
        energy = np.sum(after[near] ** 2) / np.sum(before[near] ** 2)
        heights = abs(after[times]) / before[times]
        constant = np.max(model.temporal_patterns_.sum(axis=1) ** 2) / 128
        shares = energy, np.median(heights), heights.mean(), constant
        return [seed, f"{count} of {len(times)}", *map(float, shares)]

    header = "seed", "peaks left", "energy", "median height", "mean height", "constant"
    table(header, map(run, SEEDS))


if __name__ == "__main__":
    main(__doc__, skipalm, variants, removal, k_means, alphacsc)
