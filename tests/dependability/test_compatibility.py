"""What later versions must still do: load saved models, and accept the same calls.

Run this file to record the pickles and signatures of a new format version. It never
rewrites a record.
"""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage import data

import skipalm
from skipalm.engine._model import FORMAT_VERSION

HERE = Path(__file__).parent


def describe(parameter):
    required = parameter.default is parameter.empty
    default = "required" if required else repr(parameter.default)
    return f"{parameter.name} {parameter.kind.name} {default}"


def signatures():
    """Map each public callable to its parameters' names, kinds and defaults."""
    found = {}
    for module in (
        skipalm,
        skipalm.engine,
        skipalm.metrics,
        skipalm.plot,
        skipalm.prox,
    ):
        for name in module.__all__:
            item = getattr(module, name)
            members = {"": item} if callable(item) else {}
            if inspect.isclass(item):
                for base in item.__mro__[::-1]:
                    if base.__module__.startswith("skipalm"):
                        public = (
                            m for m in vars(base) if m == "__call__" or m[0] != "_"
                        )
                        members |= {f".{m}": getattr(item, m) for m in public}
            for suffix, member in members.items():
                if callable(member) and not suffix.endswith("_request"):
                    parameters = inspect.signature(member).parameters.values()
                    found[f"{module.__name__}.{name}{suffix}"] = [
                        describe(p) for p in parameters
                    ]
    return found


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("signatures*.json")), ids=lambda p: p.stem
)
def test_recorded_calls_still_work(path):
    now = signatures()
    for name, recorded in json.loads(path.read_text()).items():
        positional = [p for p in recorded if " POSITIONAL" in p]
        assert now[name][: len(positional)] == positional, name
        assert set(recorded) <= set(now[name]), name
        added = [p for p in set(now[name]) - set(recorded) if " VAR_" not in p]
        assert not any(p.endswith(" required") for p in added), name


def assert_restores_as_well(model, X, expected, path):
    """A deconvolver keeps its kernel, and comes as near the true scene."""
    assert model.kernel_.tobytes() in path.read_bytes()
    truth = np.load(HERE / "sharp_truths.npz")[path.stem.split("-")[1]]
    now, then = (np.linalg.norm(r - truth) for r in (model.transform(X), expected))
    assert now < then or now == pytest.approx(then, rel=1e-4)  # Rounding in float32.
    assert then < np.linalg.norm(X - truth)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("pickles/*.pickle")), ids=lambda p: p.stem
)
def test_saved_models_transform_the_same(path):
    model, X, expected = pickle.loads(path.read_bytes())
    if isinstance(model, skipalm.BlindDeconvolver):
        assert_restores_as_well(model, X, expected, path)
    else:
        assert_allclose(model.transform(X), expected, atol=1e-3 * abs(expected).max())
    assert model.get_params().keys() == inspect.signature(type(model)).parameters.keys()
    assert b"skipalm." not in path.read_bytes().replace(b"skipalm.prox:", b"")
    assert b"sklearn." not in path.read_bytes()
    if not isinstance(model, skipalm.ConvolutionalSparseCoder):  # It learns nothing.
        assert len(model.history_.objective) == model.n_iter_
    if hasattr(model, "partial_fit"):
        assert model.partial_fit(X).score(X) < 0


@pytest.mark.parametrize("module", [skipalm, skipalm.engine, skipalm.prox])
def test_public_objects_are_pickled_under_public_paths(module):
    for item in filter(callable, map(vars(module).get, module.__all__)):
        assert b"._" not in pickle.dumps(item, protocol=0)
        assert pickle.loads(pickle.dumps(item)) is item


def test_the_current_format_is_recorded():
    assert list(HERE.glob(f"pickles/{FORMAT_VERSION}-*.pickle"))


@pytest.mark.parametrize(
    "name", ["SparseNMF", "BlindDeconvolver", "ConvolutionalDictionaryLearning"]
)
def test_a_newer_format_is_refused(name):
    model = getattr(skipalm, name)()
    state = {**model.__getstate__(), "_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match=r"saved in format.*Upgrade skipalm"):
        model.__setstate__(state)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(
    "path", sorted(HERE.glob("pickles/*.pickle")), ids=lambda p: p.stem
)
def test_a_later_format_does_not_migrate_a_model_twice(path, monkeypatch):
    model = pickle.loads(path.read_bytes())[0]
    saved = pickle.dumps(model)
    monkeypatch.setattr("skipalm.engine._model.FORMAT_VERSION", FORMAT_VERSION + 1)
    assert repr(vars(pickle.loads(saved))) == repr(vars(model))


def models_of_measurements(rng):
    """Return models whose state holds what they measured, each with its data."""
    rows = rng.dirichlet([0.5] * 2, 20) @ rng.random((2, 9)) + 0.05 * rng.random(
        (20, 9)
    )
    weighted = skipalm.SparseNMF(2, alpha_W="auto", allow_negative=True, random_state=0)
    weighted.set_params(sum_to_one="codes").fit(rows, weights=99 * rng.random(9))
    unmixer = skipalm.SparseNMF(2, min_volume="auto", random_state=0)
    events = np.convolve(rng.random(600) < 0.02, np.hanning(10), "same")
    trace = np.outer(events, [1, -2]) + 0.02 * rng.normal(size=(600, 2))
    trace += np.linspace(3, 5, 600)[:, None]
    trace[50:60] = np.nan
    learner = skipalm.ConvolutionalDictionaryLearning(
        1, kernel_size=(16,), channel_axis=-1, rank_one=True, tol=1e-7, random_state=0
    )
    psf = np.hanning(9)
    counts = rng.poisson(np.convolve(200 * events, psf, "same") + 10)[None] / 1.0
    spectrometer = skipalm.BlindDeconvolver(kernel_init=psf, max_iter=0)
    scene = np.kron(rng.random((1, 6, 6)), np.ones((6, 6)))
    photograph = ndimage.uniform_filter1d(scene, 5) ** (1 / 2.2)
    camera = skipalm.BlindDeconvolver(
        kernel_init=np.ones((1, 5)), max_iter=0, gamma=2.2
    )
    coder = skipalm.ConvolutionalSparseCoder(np.eye(9)[:4], transform_n_nonzero_coefs=2)
    return {
        "nmf-weighted": (weighted, rows),
        "nmf-volume": (unmixer.fit(rows), rows),
        "recording": (learner.fit(trace), trace),
        "spectrum": (spectrometer.fit(counts), counts),
        "photograph": (camera.fit(photograph), photograph),
        "coder": (coder.fit(rows), rows),
    }


def models_of_noise(rng):
    """Return models with a robust loss, a ridge's centre, maps, batches, whitening."""
    rows = rng.random((40, 2)) @ rng.random((2, 20)) + 0.02 * rng.random((40, 20))
    spiked = np.where(rng.random(rows.shape) < 0.01, 30, rows)
    ratings = np.where(rng.random(rows.shape) < 0.5, np.rint(1 + 3 * rows), np.nan)
    maps = {"prox_W": skipalm.prox.Box(0, 1), "prox_H": skipalm.prox.Monotone(1)}
    events = np.convolve(rng.random(1200) < 0.02, np.hanning(10), "same")
    trace = events + ndimage.gaussian_filter1d(0.05 * rng.normal(size=1200), 1)
    nmf, learner = skipalm.SparseNMF, skipalm.ConvolutionalDictionaryLearning
    models = {
        "nmf-robust": (nmf(2, robust=True), spiked),
        "nmf-ratings": (nmf(2, alpha_W="auto"), ratings),
        "nmf-maps": (nmf(2, **maps), rows),
        "nmf-selected": (nmf(2, beta_loss=1, n_nonzero_W="auto"), rows),
        "batches": (learner(2, alpha=0.1, batch_size=10), rows),
        "whitened": (learner(1, kernel_size=(16,), whiten=True, tol=1e-7), trace),
    }
    return {
        name: (model.set_params(random_state=0).fit(X), X)
        for name, (model, X) in models.items()
    }


def model_of_a_turning_camera():
    """Return it with its photograph, and record the true scene."""
    scene = data.astronaut()[20:220, 120:320, 1]
    turned = (
        ndimage.rotate(
            np.roll(scene / 1.0, n, 0), 0.6 * n, reshape=False, mode="mirror"
        )
        for n in range(-3, 4)
    )
    X = np.rint(np.mean([*turned], axis=0).clip(0, 255)).astype(np.uint8)[None]
    truths = dict(np.load(HERE / "sharp_truths.npz"))
    np.savez_compressed(HERE / "sharp_truths.npz", **{"turning": scene[None]} | truths)
    return skipalm.BlindDeconvolver(21, rotation=True, check_blur=False).fit(X), X


def record():
    rng = np.random.default_rng(0)
    rows, images = rng.random((8, 6)), np.kron(rng.random((2, 3, 4)), np.ones((3, 3)))
    learner = skipalm.ConvolutionalDictionaryLearning
    known = skipalm.BlindDeconvolver(
        kernel_init=np.eye(3), max_iter=0, data_weight=1e3, tol=1e-7
    )
    blurred = known.fit(images).inverse_transform(images)
    models = {
        "nmf": (skipalm.SparseNMF(2, n_nonzero_H=4, random_state=0).fit(rows), rows),
        "nmf-kl-stream": (
            skipalm.SparseNMF(2, beta_loss=1, random_state=0).partial_fit(rows),
            rows,
        ),
        "full": (learner(3, alpha=0.1, random_state=0).partial_fit(rows), rows),
        "sliding": (
            learner(3, kernel_size=3, tol=1e-7, random_state=0).fit(images),
            images,
        ),
        "blind": (known.fit(blurred), blurred),
        **models_of_measurements(rng),
        **models_of_noise(rng),
        "turning": model_of_a_turning_camera(),
    }
    for name, (model, X) in models.items():
        path = HERE / "pickles" / f"{FORMAT_VERSION}-{name}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps((model, X, model.transform(X)), protocol=4))
    path = HERE / f"signatures-{FORMAT_VERSION}.json"
    if not path.exists():
        path.write_text(json.dumps(signatures(), indent=1) + "\n")


if __name__ == "__main__":
    record()
