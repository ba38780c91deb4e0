"""The deconvolver's parameters, missing values, callbacks and old pickles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data
from sklearn.utils.estimator_checks import check_estimator

from skipalm import BlindDeconvolver, deblur

pytestmark = pytest.mark.filterwarnings("ignore:No blur was found")

SHARP = data.camera()[100:196, 200:296] / 255
SLANT = np.eye(7) / 7
BLURRED = ndimage.convolve(SHARP, SLANT)
KNOWN = {"kernel_init": SLANT, "max_iter": 0}


def error(image, where=np.s_[:]):
    return np.sqrt(np.mean((image - SHARP)[where] ** 2))


def departures(model):
    reasons = {"check_fit1d": "With a kernel of one axis, a vector is one signal."}
    if model.max_iter == 0:
        reasons["check_transformer_n_iter"] = "A known kernel needs no iteration."
    return reasons


@pytest.mark.parametrize(
    "model",
    [
        BlindDeconvolver(kernel_init=[0.1, 0.8, 0.1], max_iter=0),
        BlindDeconvolver(kernel_init=[0.1, 0.8, 0.1], data_weight=1e4, max_iter=2),
    ],
    ids=["known", "refined"],
)
def test_scikit_learns_checks_with_a_kernel_that_blurs(model):
    expected = departures(model)
    results = check_estimator(model, expected_failed_checks=expected, on_skip=None)
    failed = {result["check_name"] for result in results if result["status"] == "xfail"}
    assert failed == set(expected)


@pytest.mark.parametrize(
    ("size", "shape"), [(8, (9, 9)), ((4, 7), (5, 7)), (96, (95, 95))]
)
def test_an_even_size_is_rounded_up_if_that_fits(size, shape):
    assert deblur(BLURRED, size, max_iter=2)[1].shape == shape


def test_no_blur_is_flagged_with_advice():
    with pytest.warns(UserWarning, match="No blur was found.*kernel_size.*kernel_init"):
        model = BlindDeconvolver().fit([SHARP])
    assert model.blur_found_ is False
    assert model.gamma_ == 1
    assert_array_equal(model.transform(SHARP), SHARP)
    assert BlindDeconvolver(**KNOWN).fit(BLURRED).blur_found_ is True


@pytest.mark.parametrize("solver", ["auto", "classic"])
def test_a_given_gamma_acts_both_ways(solver):
    blurred = ndimage.convolve(SHARP**2, SLANT) ** 0.5
    right, wrong = (
        BlindDeconvolver(gamma=gamma, solver=solver, **KNOWN).fit(blurred)
        for gamma in (2, 1)
    )
    assert right.gamma_ == 2
    assert_allclose(right.inverse_transform(SHARP), blurred, atol=1e-9)
    assert error(right.transform(blurred)) < 0.8 * error(wrong.transform(blurred))


@pytest.mark.parametrize("solver", ["auto", "classic"])
def test_missing_pixels_are_filled_in_and_do_not_count(solver):
    gaps = np.random.default_rng(0).random(SHARP.shape) < 0.1
    gaps[40:44, 30:60] = True
    model = BlindDeconvolver(solver=solver, **KNOWN)
    restored = model.fit_transform(np.where(gaps, np.nan, BLURRED))
    assert error(restored) < error(BLURRED) / 2
    assert error(restored, gaps) < error(BLURRED, gaps) / 1.5
    masked = np.ma.array(np.where(gaps, 99, BLURRED), mask=gaps)
    assert_array_equal(model.fit_transform(masked), restored)
    assert np.isfinite(model.score(masked))


def test_without_blur_only_the_gaps_change():
    holed = SHARP.copy()
    holed[::9, ::7] = np.nan
    restored, _ = deblur(holed, kernel_init=np.ones((1, 1)), max_iter=0)
    assert_array_equal(restored[holed == holed], SHARP[holed == holed])
    assert error(restored, np.isnan(holed)) < 0.1


def test_the_history_shows_only_inertia_that_a_step_used():
    def fit(limit):
        model = BlindDeconvolver(9, inertia=lambda k: 0.5 if k <= limit else 0.25)
        return model.fit([BLURRED]).history_

    always, unreached, reached = fit(10**6), fit(20), fit(3)
    assert_array_equal(unreached.objective, always.objective)
    assert set(unreached.inertia) == {0.5}
    assert set(reached.inertia) == {0.25}
    assert not np.allclose(reached.objective, always.objective)


@pytest.mark.parametrize(
    "change",
    [
        {"inertia": {"image": 0.2}},
        {"inertia": {"kernel": 0.2}},
        {"gradient_inertia": {"image": 0.1}},
        {"gradient_inertia": {"kernel": 0.1}},
        {"step_scale": {"image": 0.5}},
        {"step_scale": {"kernel": 0.5}},
        {"step_rule": "theory"},
        {"lipschitz": "backtracking"},
    ],
    ids=str,
)
def test_each_stage_steps_by_the_rule_it_is_given(change):
    usual, changed = (
        BlindDeconvolver(9, max_iter=4, **options).fit([BLURRED]).history_.objective
        for options in ({}, change)
    )
    assert abs(changed / usual - 1).max() > 1e-4


@pytest.mark.parametrize("solver", ["auto", "classic"])
def test_callbacks_get_a_model_that_works_and_can_stop_the_fit(solver):
    pytest.importorskip("sklearn.callback")
    scores = []

    class Watch:
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context, *, X=None, fitted_estimator=None):
            if context.task_name == "iteration":
                assert fitted_estimator.transform(X).shape == X.shape
                scores.append(fitted_estimator.score(X))
            return len(scores) == 3

    model = BlindDeconvolver((9, 9), solver=solver, transform_max_iter=5)
    model.set_callbacks(Watch()).fit(BLURRED)
    assert model.n_iter_ == np.isfinite(scores).sum() == 3
    assert model.kernel_.shape == (9, 9)


def test_a_model_of_format_1_still_takes_every_pixel_as_it_is():
    speckled = BLURRED.copy()
    speckled[50, 20] = 1
    model = BlindDeconvolver(**KNOWN).fit(speckled)
    new = {"gamma", "gamma_", "blur_found_", "_robust"}
    state = {k: v for k, v in model.__getstate__().items() if k not in new}
    old = BlindDeconvolver.__new__(BlindDeconvolver)
    old.__setstate__({**state, "_format_version": 1})
    assert (old.gamma, old.gamma_, old.blur_found_) == (1, 1, True)
    then, now = (m.transform(speckled) - m.transform(BLURRED) for m in (old, model))
    assert abs(then).max() > 0.3 > 0.05 > abs(now).max()
