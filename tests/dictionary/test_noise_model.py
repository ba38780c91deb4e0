"""The weights of a recording's channels and times, and the drift under its events."""

import pickle
import tracemalloc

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


def shared_noise():
    """Return a model with the true atom, correlated channels, and their events."""
    rng, wave = np.random.default_rng(0), np.hanning(len(T))
    pattern, events = rng.normal(size=8), np.zeros((12_000, 8))
    events[TIMES[:, None] + T] = np.outer(wave, pattern)
    sources = ndimage.gaussian_filter1d(rng.normal(size=(12_000, 2)), 4, axis=0)
    X = events + 0.5 * sources @ (pattern + 0.5 * rng.normal(size=(2, 8)))
    X += rng.normal(size=X.shape) * np.geomspace(0.01, 0.03, 8)
    start = np.outer(np.pad(wave, 2), pattern)[None]
    model = learner(dict_init=start, max_iter=0, baseline=None).fit(X)
    return model, X, events


def test_a_refit_is_not_misled_by_noise_that_the_channels_share():
    model, X, events = shared_noise()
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


def test_a_refit_keeps_the_noise_of_a_loose_channel_out_of_the_others():
    X, rng = recording(0)
    model, clean = learner().fit(X), np.zeros_like(X)
    clean[TIMES[:, None] + T] = WAVE
    X[2000:5000, 1] += 5 * rng.normal(size=3000)
    assert abs(model.reconstruct(X, 0, refit=True) - clean).max() < 0.15


def test_a_refit_of_one_trial_ignores_the_faults_of_others_and_of_other_times():
    model, X, _ = shared_noise()
    faulty = X.copy()
    faulty[100:300, 2] = np.nan
    faulty[2000:4000, 5] += 30 * np.random.default_rng(1).normal(size=2000)
    alone = [model.reconstruct(x, refit=True) for x in (X, faulty)]
    assert_allclose(model.reconstruct([X, faulty], refit=True), alone, atol=1e-6)
    assert np.std((alone[1] - alone[0])[4500:]) < 0.02 * np.std(alone[0])


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_glitches_are_left_out_before_the_filter_spreads_them(method):
    X, rng = recording(0)
    X += signal.lfilter([1], [1, -0.8], rng.normal(0, 0.02, X.shape), axis=0)
    model = learner(whiten=True)
    getattr(model, method)(X)
    glitches = [720, 2400, 5520]
    X[glitches, 0] += 60
    getattr(model, method)(X)
    assert_array_equal(model.artefacts_, [[0, t, t + 1] for t in glitches])
    assert_allclose(model.find_events(X).position, TIMES, atol=1)


def test_a_baseline_far_wider_than_the_signal_is_a_line_and_costs_no_memory():
    X = recording(0)[0][:3000]
    line = np.linspace(5, 9, len(X))[:, None]
    model = learner(baseline=1e12).fit(X + line)
    tracemalloc.start()
    drawn = model.reconstruct(X + line) - model.reconstruct(X + line, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(drawn - line).max() < 0.03
    assert peak < 200 * X.nbytes
    assert model.baseline_width_ == 10**12


@pytest.mark.parametrize("seed", range(2))
def test_atoms_that_learned_noise_list_none_of_it(seed):
    X = np.random.default_rng(seed).normal(size=(3000, 8))
    with pytest.warns(UserWarning, match="noise alone"):
        model = pickle.loads(pickle.dumps(learner().fit(X)))
    assert not model.find_events(X).snr.size
    X[1000:1045] += 50 * model.components_[0]
    assert len(model.find_events(X).snr) == 1


def test_constant_data_have_no_events():
    X = np.full((900, 8), 7.0)
    with pytest.warns(UserWarning, match="nothing but its baseline"):
        model = learner().fit(X)
    assert not model.find_events(X).snr.size


def test_a_fit_to_one_dask_recording_names_the_missing_axis():
    da = pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match=r"shape \(12000, 2\).*X\[None\]"):
        learner().fit(da.from_array(recording(0)[0]))
