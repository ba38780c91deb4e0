"""The weights of a recording's channels and times, and the drift under its events."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, linalg, ndimage, signal

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder
from skipalm.dictionary._objective import Objective
from skipalm.dictionary._sliding.canvas import Canvas
from skipalm.dictionary._sliding.coder import SlidingCoder
from skipalm.dictionary._sliding.target import Target
from skipalm.engine._settings import Settings

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
T, TIMES = np.arange(-20, 21), np.arange(60, 11_900, 120)
WAVE = np.outer(
    np.exp(-((T / 4) ** 2)) - 0.4 * np.exp(-(((T - 9) / 4) ** 2)), [1, -0.7]
)


def recording(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 0.04, (12_000, 2))
    X[TIMES[:, None] + T] += WAVE
    return X, rng


def learner(**options):
    return ConvolutionalDictionaryLearning(
        1, kernel_size=(45,), channel_axis=-1, random_state=0, **options
    )


def match(model):
    return signal.correlate(model.components_[0], WAVE)[:, 1].max() / linalg.norm(WAVE)


@pytest.mark.parametrize("classic", [False, True])
def test_weighted_codes_and_atoms_meet_the_conditions_of_an_optimum(classic):
    rng, alpha = np.random.default_rng(0), 0.3
    x, roots = rng.normal(size=(2, 60)), rng.uniform(0.2, 1, (2, 60))
    canvas = Canvas(np.array([[1, 60]]), (2, 1, 5), circular=False)
    planes = canvas.paint([roots[:, None]], float).reshape(2, -1)
    coder = SlidingCoder(Target.of(canvas, [x[:, None]], float).times(planes), 60, 1.0)
    atoms, model = rng.normal(size=(1, 2, 1, 5)) / 3, Objective(alpha)
    codes, objective, _ = coder.encode(atoms, model, Settings(max_iter=3000, tol=1e-10))
    v = codes.toarray()[0]
    design = np.array(
        [linalg.convolution_matrix(d, 60, "same") for d in atoms[0, :, 0]]
    )
    residual = x - design @ v
    descent = np.einsum("cti,ct->i", design, roots**2 * residual)
    assert_allclose(descent[v != 0], alpha * np.sign(v[v != 0]), atol=1e-5)
    assert abs(descent).max() < alpha + 1e-5
    assert objective == pytest.approx(
        np.sum((roots * residual) ** 2) / 2 + alpha * abs(v).sum()
    )
    problem = coder.learning(atoms, codes, model, classic=classic, rng=None).problem
    if not classic:
        problem.space._after_codes = coder.target.residual(
            atoms, problem.space.support, problem.space.x
        )
    shifts = linalg.convolution_matrix(v, 5)[2:-2]
    gradient = problem.components.gradient(atoms)[0, :, 0]
    assert_allclose(gradient, -(roots**2 * residual) @ shifts, atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_events_are_found_on_one_channel_while_the_other_is_loose(seed):
    X, rng = recording(seed)
    X[:4800, 1] += 3 * rng.normal(size=4800)
    model = learner().fit(X)
    assert match(model) > 0.99
    assert_allclose(model.artefacts_, [[0, 0, 4800]], atol=60)
    assert_allclose(model.find_events(X).position, TIMES, atol=1)


def test_a_long_burst_of_one_loud_waveform_keeps_its_weight():
    X = recording(0)[0]
    X[3000:4200] += 6 * np.sin(np.arange(1200) / 2)[:, None]
    assert not learner().set_params(n_components=3).fit(X).artefacts_.size


def test_frequent_glitches_do_not_hide_the_drift():
    X = recording(0)[0]
    X += np.linspace(-1, 1, len(X))[:, None]
    X[50::200, 0] = 32767
    assert match(learner().fit(X)) > 0.99


def test_a_refit_is_least_squares_for_the_codes_and_the_drift_together():
    X, rng = recording(0)
    X = X[:3000] + 20 * ndimage.gaussian_filter1d(
        rng.normal(size=(3000, 2)), 90, axis=0
    )
    model = learner(baseline=48, tol=1e-8).fit(X)
    used = model.code_maps(X)[0, 0] != 0
    knots, times = 48.0 * np.arange(-3, 67), np.arange(3000) + 0.5
    spline = interpolate.BSpline.design_matrix(times, knots, 3).toarray()
    events = [
        linalg.convolution_matrix(d, 3000, "same")[:, used]
        for d in model.components_[0].T
    ]
    design = np.hstack([np.vstack(events), linalg.block_diag(spline, spline)])
    best = np.linalg.lstsq(design, X.T.ravel())[0]
    drawn = (np.array(events) @ best[: used.sum()]).T
    assert_allclose(model.reconstruct(X, 0, refit=True), drawn, atol=0.005)
    whole = (design @ best).reshape(2, -1).T
    assert np.std(model.reconstruct(X, refit=True) - whole) < 0.003  # It is robust.
    assert_array_equal(model.find_events(X).position, TIMES[TIMES < 2990])


def test_a_refit_is_not_misled_by_noise_that_the_channels_share():
    rng, wave = np.random.default_rng(0), np.hanning(len(T))
    pattern, events = rng.normal(size=8), np.zeros((12_000, 8))
    events[TIMES[:, None] + T] = np.outer(wave, pattern)
    sources = ndimage.gaussian_filter1d(rng.normal(size=(12_000, 2)), 4, axis=0)
    X = events + 0.5 * sources @ (pattern + 0.5 * rng.normal(size=(2, 8)))
    X += rng.normal(size=X.shape) * np.geomspace(0.01, 0.03, 8)
    start = np.outer(np.pad(wave, 2), pattern)[None]
    model = learner(dict_init=start, max_iter=0, baseline=None).fit(X)
    plain = ConvolutionalSparseCoder(
        model.components_, channel_axis=-1, transform_alpha=model.alpha_
    )
    loaded = pickle.loads(pickle.dumps(model))
    errors = [np.std(m.reconstruct(X, refit=True) - events) for m in (loaded, plain)]
    assert errors[0] < 0.7 * errors[1]


def test_a_loud_channel_whose_power_varies_is_not_taken_for_broken():
    X, rng = recording(0)
    background = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.1, len(X)))
    X = np.c_[X[:, 0] + background, rng.normal(0, 0.005, X.shape)]
    model = learner().fit(X)
    assert linalg.norm(model.components_[..., 0]) > 0.99
    assert not model.artefacts_.size


def test_small_frequent_events_do_not_raise_alpha_above_themselves():
    rng, wide = np.random.default_rng(0), np.hanning(len(T))
    x, small = rng.normal(0, 0.03, (24_000, 1)), np.arange(60, 23_900, 55)
    small += rng.integers(-4, 5, len(small))
    heights = np.where(np.arange(len(small)) % 6, 1, 0)[:, None]
    shapes = 0.4 * heights * np.exp(-((T / 9) ** 2)) + (1 - heights) * 2 * wide
    x[small[:, None] + T, 0] += shapes
    model = learner(baseline=None).set_params(n_components=2).fit(x)
    assert len(model.find_events(x).position) == pytest.approx(len(small), rel=0.03)


def test_events_of_an_atoms_rare_sign_must_be_clearer():
    X = recording(0)[0]
    atom = WAVE / linalg.norm(WAVE)
    for at, snr in [(120, 6.5), (360, -6.5), (600, -15)]:
        X[at + T] = 0.04 * snr * atom
    coder = ConvolutionalSparseCoder(atom[None], channel_axis=-1, transform_alpha=0.1)
    assert set(coder.find_events(X).position) - set(TIMES) == {120, 600}
