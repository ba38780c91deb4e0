"""What real detectors and measured PSFs bring: faults, shared noise and overrides."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from skimage import data

from skipalm import BlindDeconvolver, deblur

pytestmark = pytest.mark.filterwarnings("error")
ROWS, COLUMNS = np.indices((96, 96)) - 48


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def bell(width, radius, ndim=2):
    lags = np.indices([2 * radius + 1] * ndim) - radius
    psf = np.exp(-np.sum(lags**2, axis=0) / 2 / width**2)
    return psf / psf.sum()


def known(psf, **options):
    return BlindDeconvolver(kernel_init=psf, max_iter=0, **options)


def restore(seen, psf, **options):
    return known(psf, **options).fit_transform([seen])[0]


def error(result, truth):
    return np.sqrt(np.mean((result - truth) ** 2))


def scattered(rng, shape, fluxes):
    scene = np.zeros(shape)
    scene[tuple(rng.integers(8, n - 8, len(fluxes)) for n in shape)] = fluxes
    return scene


PSF = bell(1.8, 7)
CELLS = scattered(np.random.default_rng(1), (96, 96), [2e4] * 20)
CELLS = ndimage.gaussian_filter(CELLS, 1.3) + 80
COUNTS = np.random.default_rng(2).poisson(ndimage.convolve(CELLS, PSF)) / 1.0
STARS = np.zeros((96, 96))
STARS[12::24, 12::24] = np.geomspace(1e4, 1e5, 16).reshape(4, 4)
GALAXY = 50 + 1200 * np.exp(-np.hypot(ROWS, COLUMNS / 1.5) / 14)
SLIT = bell(4, 20, ndim=1)
POINTS = np.bincount([200, 212, 500, 700, 820], [4500, 3000, 1e4, 1500, 6000], 1000)
LINES = 20 + ndimage.gaussian_filter1d(POINTS, 2)


def test_hot_pixels_and_cosmic_rays_are_discounted_and_listed():
    hits = np.zeros(COUNTS.shape, bool)
    hits[5::17, 3::19] = hits[30, 30:37] = hits[61:63, 70:72] = True
    model, struck = known(PSF), COUNTS + 4000 * hits
    sharp = model.fit_transform([struck])[0]
    assert_array_equal(model.outliers_[0], hits)
    assert error(sharp, CELLS) < 1.2 * error(restore(COUNTS, PSF), CELLS)
    assert_array_equal(pickle.loads(pickle.dumps(model)).outliers_, [hits])
    literal = known(PSF, robust=False, prior="smooth")
    assert error(literal.fit_transform(struck), CELLS) > 2 * error(sharp, CELLS)
    assert literal.outliers_.shape == hits.shape and not literal.outliers_.any()


def test_a_slanting_track_goes_with_its_faint_sides():
    track = 2500 * np.exp(-((ROWS - 1.6 * COLUMNS) ** 2) / 1.3) * (abs(ROWS) < 15)
    sharp = restore(COUNTS + track, PSF)
    assert error(sharp, CELLS) < 1.5 * error(restore(COUNTS, PSF), CELLS)


def test_hot_pixels_do_not_swell_the_measured_noise():
    struck = COUNTS.copy()
    struck[5::11, 3::13] += 4000
    clean, found = (known(PSF).fit([frame]).gain_ for frame in (COUNTS, struck))
    assert_allclose(found, clean, rtol=0.08)


def test_runs_of_cosmic_rays_leave_a_spectrum_but_narrow_lines_stay(rng):
    seen = rng.poisson(ndimage.convolve1d(10 * LINES, SLIT)) / 1.0
    rays = np.zeros(seen.shape)
    rays[50:53], rays[350:353], rays[600:602] = (3e3, 1500, 900), 2e3, (900, 2500)
    narrow = ndimage.gaussian_filter1d(np.bincount([920], [9e3], 1000), 1.6)
    assert_array_equal(known(SLIT).fit([seen + rays + narrow]).outliers_[0], rays > 0)


def test_the_noise_of_bright_data_is_not_carried_down_to_zero(rng):
    """In them, the variance falls as if it would end at 60. Dimmer data come later."""
    level = 300 + 200 * np.sin(np.arange(8000) / 300)
    model = known(SLIT, prior="smooth").fit([rng.normal(level, np.sqrt(level - 60))])
    sharp = model.transform([rng.normal(level / 4, 5)])[0]
    assert error(sharp, level / 4) < 2


@pytest.mark.parametrize("width", [0.6, 1.1, 2.0])
def test_stars_on_a_galaxy_keep_their_flux_and_are_no_outliers(rng, width):
    seeing = 0.85 * bell(width, 10) + 0.15 * bell(1.5 * width, 10)
    model = known(bell(1.04 * width, 10))
    seen = rng.poisson(ndimage.convolve(GALAXY + STARS, seeing))
    light = model.fit_transform([seen])[0] - GALAXY
    assert not model.outliers_[0][ndimage.binary_dilation(STARS)].any()
    fluxes = 15**2 * ndimage.uniform_filter(light, 15)
    assert_allclose(fluxes[STARS > 0], STARS[STARS > 0], rtol=0.1)


@pytest.mark.parametrize("lamp", [0, 300])
def test_stars_in_a_photograph_are_not_discounted(rng, lamp):
    """They are a little sharper than the kernel, and fit badly at first."""
    scene, stars = data.camera()[:160, 200:360] / 730, np.zeros((160, 160))
    stars[15, 10::20], stars[130, 130] = np.geomspace(1, 5, 8), lamp
    seen = ndimage.convolve(scene + stars, bell(1.1, 5))
    seen = np.rint(255 * rng.normal(seen, 0.005).clip(0, 1)).astype(np.uint8)
    sharp = restore(seen, bell(1.4, 5), prior="texture")
    before, after = (
        ndimage.maximum_filter(a / 255 - scene, 5)[15, 10::20] for a in (seen, sharp)
    )
    assert (after > 0.6 * before).all()


def test_the_mixed_prior_beats_each_of_its_parts(rng):
    truth = GALAXY + STARS
    seen, model = rng.poisson(ndimage.convolve(truth, PSF)), known(PSF)
    mixed = error(model.fit_transform([seen])[0], truth)
    assert model.prior_ == "mixed"
    for prior in ("smooth", "points"):
        assert mixed < 0.7 * error(restore(seen, PSF, prior=prior), truth)


def test_the_mixed_prior_makes_no_spikes_of_resolved_lines_or_knots(rng):
    knots = GALAXY + ndimage.gaussian_filter(STARS, 1.2)
    for truth, psf in [(LINES, SLIT)] * 8 + [(knots, bell(2.5, 10))]:
        seen = rng.poisson(ndimage.convolve(truth, psf))
        sharp = restore(seen, psf, prior="mixed")
        assert error(sharp, truth) < 0.5 * error(seen, truth)


def test_a_continuum_gets_no_false_lines(rng):
    channels, psf = np.arange(3000), bell(2.5, 12, ndim=1)
    continuum = 30 + 900 * np.exp(-channels / 600) + 100 * (channels < 1700)
    places = [200, 750, 1700, 2400]
    truth = continuum + np.bincount(places, [2e4, 1e4, 2e5, 5e3], 3000)
    sharp = restore(rng.poisson(ndimage.convolve(truth, psf)), psf)
    assert_allclose(signal.find_peaks(sharp / continuum, height=2)[0], places, atol=1)


def test_noise_that_neighbours_share_is_measured_where_it_matters(rng):
    clean = ndimage.convolve(CELLS, PSF)
    seen = clean + ndimage.gaussian_filter(rng.poisson(clean) - clean, 0.6)
    model = known(PSF)
    assert error(model.fit_transform([seen])[0], CELLS) < 0.3 * error(seen, CELLS)
    assert model.noise_ > 0.8 * np.std(seen - clean)  # High frequencies show a third.


def test_restoration_runs_until_it_settles(rng):
    truth = 100 + 1e4 * ndimage.gaussian_filter(1.0 * (np.hypot(ROWS, COLUMNS) < 24), 1)
    psf = 0.3 * bell(1.8, 20) + 0.7 * bell(7, 20)
    seen = rng.normal(signal.fftconvolve(np.pad(truth, 20, "edge"), psf, "valid"), 5)
    usual, patient = (restore(seen, psf, prior="smooth", tol=t) for t in (1e-4, 1e-6))
    assert error(usual, truth) < 1.6 * error(patient, truth)


def test_zeros_beside_an_offset_are_no_measurement_but_a_dark_sky_is(rng):
    padding = COLUMNS > 25 + ROWS / 3
    model = known(PSF)
    sharp = model.fit_transform([COUNTS * ~padding])[0]
    assert_array_equal(model.outliers_[0], padding)
    assert not sharp[padding].any()
    plain = error(restore(COUNTS, PSF)[~padding], CELLS[~padding])
    assert error(sharp[~padding], CELLS[~padding]) < 2 * plain
    dark = rng.poisson(ndimage.convolve(CELLS - 79.8, PSF))
    assert not model.fit([dark]).outliers_[0].any()


def test_margins_of_gaps_change_little():
    wider = np.pad(COUNTS, [(48, 48), (0, 0)], constant_values=np.nan)
    plain = error(restore(COUNTS, PSF), CELLS)
    assert error(restore(wider, PSF)[48:-48], CELLS) < 1.3 * plain


def with_bad_pixels(psf):
    psf = psf.copy()
    psf[3, 9], psf[20, 4] = 3 * psf.max(), -psf.max()
    return psf


@pytest.mark.parametrize(
    "record",
    [
        lambda psf, rng: rng.poisson(2e5 * psf + 150),
        lambda psf, rng: with_bad_pixels(psf),
        lambda psf, rng: np.fft.ifftshift(psf),
        lambda psf, rng: np.pad(psf, [(0, 40), (30, 0)]),
        lambda psf, rng: np.pad(psf, 120),
    ],
    ids=["offset", "bad-pixels", "fft-order", "off-centre", "huge"],
)
def test_a_psf_is_taken_as_it_was_recorded(rng, record):
    sharp = restore(COUNTS, record(np.pad(PSF, 8), rng))
    assert error(sharp, CELLS) < 1.5 * error(restore(COUNTS, PSF), CELLS)


@pytest.mark.parametrize(
    "psf",
    [
        bell(2, 8),
        (1 + np.hypot(ROWS, COLUMNS)[33:64, 33:64] ** 2 / 40) ** -1.5,
        np.eye(9),
    ],
    ids=["gaussian", "halo", "shake"],
)
def test_a_computed_psf_is_not_touched(psf):
    assert_allclose(known(psf).fit([COUNTS]).kernel_, psf / psf.sum())


def test_refining_keeps_a_true_psf_with_a_halo(rng):
    psf = 0.2 * bell(1.2, 20) + 0.8 * bell(8, 20)
    planet = 5 + 4e3 * (np.hypot(ROWS, COLUMNS / 2) < 15) * (1 + np.sin(ROWS / 2) / 8)
    seen = rng.poisson(signal.fftconvolve(np.pad(planet, 20, "edge"), psf, "valid"))
    assert_allclose(BlindDeconvolver(kernel_init=psf).fit([seen]).kernel_, psf)


@pytest.mark.parametrize("radius", [14, 20, 49, 50, 100])
def test_a_line_loses_its_offset_in_any_crop(radius):
    line = bell(3, radius, ndim=1)
    model = known(np.rint(2000 * line / line.max()) + 100).fit([LINES])
    assert_allclose(model.kernel_, line, atol=1e-3)


def test_a_few_lines_on_an_offset_show_their_photons(rng):
    counts = rng.poisson(ndimage.convolve1d(5 * LINES, SLIT), (12, 1000)) / 1.0
    gains = [known(SLIT).fit([row + 3000]).gain_[0] for row in counts]
    assert 0.6 < np.median(gains) < 1.5 and np.count_nonzero(gains) > 9


def test_an_irf_loses_its_dark_counts_and_is_not_traded_for_a_guess(rng):
    time = np.arange(2048)
    pulse = np.exp(-((time - 500) ** 2) / 32)
    decay = rng.poisson(np.convolve(1e3 * np.exp(-time / 90), pulse)[:2048] + 5)
    irf = rng.poisson(5e3 * pulse + 2) * (time > 100) * (time < 1900)
    kernel = BlindDeconvolver(kernel_init=irf).fit([decay]).kernel_
    core = kernel[len(kernel) // 2 - 20 :][:41]
    assert_allclose(core, SLIT, atol=0.007)
    assert core.sum() > 0.99  # The dark counts were 7% of it.


def test_stars_out_of_focus_show_their_ring(rng):
    radius = np.hypot(ROWS, COLUMNS)[38:59, 38:59]
    ring = ndimage.gaussian_filter(1.0 * (abs(radius - 3.5) < 1.5), 0.7)
    ring /= ring.sum()
    kernel = deblur(rng.poisson(ndimage.convolve(5 * STARS, ring) + 100))[1]
    likeness = signal.correlate(kernel, ring).max() / np.linalg.norm(ring)
    assert likeness > 0.99 * np.linalg.norm(kernel)


def test_a_box_as_the_first_psf_gives_way_to_the_shape_of_stars(rng):
    psf = signal.convolve(bell(1.1, 4), [[1, 0, 0], [0.5, 0.2, 0], [0.3, 0, 0]], "same")
    psf /= psf.sum()
    seen = rng.poisson(ndimage.convolve(STARS + 30, psf))
    kernel = deblur(seen, kernel_init=np.ones((11, 11)))[1]
    likeness = signal.correlate(kernel, psf).max()
    assert likeness > 0.97 * np.linalg.norm(kernel) * np.linalg.norm(psf)


def test_lamp_lines_show_a_flat_slit(rng):
    lines = np.zeros(1500)
    lines[100::110] = rng.permutation(np.geomspace(1, 30, 13))
    slit = ndimage.gaussian_filter1d(np.pad(np.ones(9) / 9, 8), 0.7)
    kernel = deblur(rng.normal(ndimage.convolve(lines, slit) + 2, 0.002))[1]
    assert_allclose(kernel, np.pad(slit, (len(kernel) - len(slit)) // 2), atol=0.01)


def test_given_values_are_kept_and_act():
    model = known(PSF, gain=1.5, background=60, noise_level=14).fit([COUNTS])
    assert (model.gain_[0], model.background_[0], model.noise_) == (1.5, 60, 14)
    usual = restore(COUNTS, PSF)
    assert restore(COUNTS, PSF, noise_level=400).max() < 0.95 * usual.max()
    with pytest.warns(UserWarning, match="gain=300 implies"):
        assert restore(COUNTS, PSF, gain=300).max() < 0.98 * usual.max()
    assert known(PSF, gain=0).fit([COUNTS]).noise_model_ == "gaussian"
    raised = restore(COUNTS + 0.2 * GALAXY, PSF, background=90)
    assert raised.min() > 88 > usual.min()


def test_given_values_act_on_photographs_in_any_units(rng):
    shake, scene = np.eye(5) / 5, data.camera()[120:216, 200:296] / 255
    photo = rng.normal(ndimage.convolve(scene**2.2, shake) ** (1 / 2.2), 0.003)
    small, large = (error(restore(c * photo, shake) / c, scene) for c in (1, 777))
    assert large == pytest.approx(small, rel=0.1)
    assert known(shake, prior="edges", gamma=2.2).fit([photo]).prior_ == "edges"
    noisy, usual = (known(shake, noise_level=n).fit([photo]) for n in (0.03, "auto"))
    assert noisy.noise_ == 0.03 and noisy.data_weight_ < usual.data_weight_ / 10
    scores = {known(shake, gamma=g).fit([photo]).score([photo]) for g in (1, 2.2)}
    assert len(scores) == 2


@pytest.mark.parametrize(
    "options, message",
    [
        ({"gain": [1, 2]}, "one for each of the 1 channels"),
        ({"gain": [-1]}, "cannot be negative"),
        ({"gain": 2, "noise": "gaussian"}, "cannot serve this gain"),
        ({"gain": 2, "prior": "texture"}, "cannot serve photon noise"),
        ({"noise_level": 0}, "noise_level"),
        ({"background": COUNTS}, r"background must be one .* shape \(96, 96\). For"),
        ({"background": 5000}, "background=5000 lies above all the data"),
        ({"background": 5000, "prior": "texture"}, "lies above all the data"),
        ({"gain": 1e5}, "gain=100000 is far more than the data's whole range"),
    ],
)
def test_overrides_that_cannot_hold_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        known(PSF, **options).fit([COUNTS])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: deblur(LINES, SLIT), "PSF as kernel_init"),
        (lambda: deblur(LINES, [0.25, 0.5, 0.25]), "PSF as kernel_init"),
        (lambda: BlindDeconvolver(PSF).fit([COUNTS]), "PSF as kernel_init"),
        (lambda: deblur(LINES, psf=SLIT), "no parameter 'psf'.* kernel_init"),
        (lambda: deblur(LINES, kernel_init=np.c_[SLIT, SLIT]), "kernel_init .* table"),
        (lambda: known(np.c_[SLIT, SLIT]).fit([LINES]), "kernel_init .* more axes"),
        (lambda: deblur(COUNTS, (3, 3, 3)), "kernel_size=.* more axes"),
        (lambda: deblur("photo.jpg"), "read it first"),
        (lambda: known(PSF).fit([Path("a.tif")]), "read it first"),
        (lambda: known(PSF).fit([COUNTS]).transform("a.tif"), "read it first"),
    ],
)
def test_a_misplaced_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_background_that_the_data_refute_holds_with_a_warning(rng):
    seen = rng.poisson(ndimage.convolve(LINES, SLIT))
    with pytest.warns(UserWarning, match="clearly below background=100"):
        assert restore(seen, SLIT, background=100).min() == pytest.approx(100, abs=0.1)
    assert restore(seen, SLIT, background=20, gain=1).min() > 20 - np.sqrt(20)


@pytest.mark.parametrize("gain", [1e-3, 100])
def test_a_gain_that_the_data_refute_holds_with_a_warning(rng, gain):
    seen = rng.poisson(ndimage.convolve(LINES, SLIT))
    with pytest.warns(UserWarning, match=f"gain={gain} implies noise"):
        assert known(SLIT, gain=gain).fit([seen]).gain_ == gain


@pytest.mark.parametrize("background", [0, 3000])
def test_dark_lines_take_a_floor_or_their_continuum_as_background(rng, background):
    truth = 3020 - LINES
    seen = rng.normal(ndimage.convolve(truth, SLIT), 3)
    sharp = restore(seen, SLIT, background=background)
    assert error(sharp, truth) < 0.6 * error(seen, truth)


@pytest.mark.parametrize("scene", [LINES, LINES[400:600], LINES + 500])
def test_plain_counts_are_photons_however_few_are_bright(rng, scene):
    clean, model = ndimage.convolve(scene, SLIT), known(SLIT, prior="smooth")
    for _ in range(8):
        assert model.fit([rng.poisson(clean)]).noise_model_ == "poisson"
    assert model.fit([rng.normal(clean, 1).round()]).noise_model_ == "gaussian"


def test_a_dask_volume_is_restored_in_its_own_chunks(rng):
    psf = bell(1.2, 4, ndim=3)
    truth = ndimage.gaussian_filter(scattered(rng, (18, 24, 64), [3e4] * 14), 1.2) + 20
    stack = rng.poisson(ndimage.convolve(truth, psf))
    model, lazy = known(psf).fit([stack]), da.from_array(stack, (18, 24, 32))[None]
    result = model.transform(lazy)
    assert result.chunks == lazy.chunks
    whole = error(model.transform([stack])[0], truth)
    assert error(result.compute(scheduler="synchronous")[0], truth) < 1.3 * whole
