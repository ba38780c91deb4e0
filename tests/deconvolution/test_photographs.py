"""deblur(photo), with no arguments, on each kind of photograph that people have."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from skipalm import BlindDeconvolver, deblur
from skipalm.deconvolution import _restore
from skipalm.deconvolution._inspect.jpeg import compression_noise
from skipalm.metrics import aligned_psnr

pytestmark = pytest.mark.filterwarnings("error:No blur was found")

SCENE = data.camera()[70:294, 130:354] / 255


def shake(size, seed=0):
    velocity = np.random.default_rng(seed).normal(size=(2, 400))
    path = ndimage.gaussian_filter1d(velocity, 30).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (size // 2 - 1) / abs(path).max()
    rows, columns = (1 - abs(path[..., None] + size // 2 - np.arange(size))).clip(0)
    return rows.T @ columns / 400


KERNEL = shake(15)


def photographed(scene, kernel=KERNEL, gamma=1.0, noise=0.004):
    values = ndimage.convolve(scene**gamma, kernel, axes=(0, 1)) ** (1 / gamma)
    values += noise * np.random.default_rng(0).normal(size=scene.shape)
    return np.rint(255 * values.clip(0, 1)).astype(np.uint8)


PHOTO = photographed(SCENE)


def gain(restored, scene=SCENE, photo=PHOTO):
    after, before = (
        aligned_psnr(scene.clip(0, 1), image / 255, data_range=1)
        for image in (restored, photo)
    )
    return after - before


def as_jpeg(photo, quality=75):
    file = io.BytesIO()
    Image.fromarray(photo).save(file, "JPEG", quality=quality)
    return Image.open(file)


def lettered(picture, lines, size, ink):
    image = Image.fromarray(picture)
    for place, words in lines:
        ImageDraw.Draw(image).text(place, words, ink, ImageFont.load_default(size))
    return np.asarray(image)


@pytest.fixture(scope="module")
def plain_gain():
    return gain(deblur(PHOTO)[0])


def test_plain_shake(plain_gain):
    assert plain_gain > 8


@pytest.mark.parametrize("length", [9, 28, 45])
def test_the_size_is_found_up_to_a_fifth_of_the_side(length):
    streak = np.zeros((length, length))
    streak[np.arange(length) // 2 + length // 4, np.arange(length)] = 1 / length
    photo = photographed(SCENE, streak)
    sharp, kernel = deblur(photo)
    assert length - 2 <= len(kernel) <= 1.3 * length + 6
    assert gain(sharp, photo=photo) > 5


def test_long_shake():
    scene = data.camera()[40:360, 100:420] / 255
    photo = photographed(scene, shake(45, seed=2))
    assert gain(deblur(photo)[0], scene, photo) > 7


def test_refining_keeps_a_true_kernel_and_mends_a_rough_one():
    assert_allclose(deblur(PHOTO, kernel_init=KERNEL)[1], KERNEL / KERNEL.sum())
    rough = ndimage.gaussian_filter(KERNEL, 1.2)
    kept, refined = (deblur(PHOTO, kernel_init=rough, max_iter=n)[0] for n in (0, 200))
    assert gain(refined) > gain(kept) + 3


@pytest.mark.parametrize("gamma", [1.0, 2.2])
@pytest.mark.parametrize(
    "options", [{}, {"kernel_init": KERNEL, "max_iter": 0}], ids=["blind", "known"]
)
def test_gamma_is_found(gamma, options):
    photo, model = photographed(SCENE, gamma=gamma), BlindDeconvolver(**options)
    sharp = model.fit_transform([photo])[0]
    assert model.gamma_ == gamma
    assert gain(sharp, photo=photo) > 7


@pytest.mark.parametrize(
    ("margins", "level"),
    [([(1, 1), (1, 1)], 0), ([(12, 30), (12, 12)], 255), ([(40, 40), (0, 0)], 16)],
    ids=["hairline", "print", "letterbox"],
)
def test_a_frame_is_kept_and_does_not_count(margins, level, plain_gain):
    framed = np.pad(PHOTO, margins, constant_values=level)
    sharp, _ = deblur(framed)
    inside = sharp[tuple(slice(before, -after or None) for before, after in margins)]
    assert_array_equal(sharp, np.pad(inside, margins, constant_values=level))
    assert gain(inside) > plain_gain - 0.5


def test_a_date_stamp_is_kept_and_does_not_ring(plain_gain):
    stamped = lettered(PHOTO, [((10, 196), "'98 7 24")], size=18, ink=255)
    ink = stamped.astype(int) - PHOTO > 100
    sharp, _ = deblur(stamped)
    assert np.median(abs(sharp - stamped)[ink]) == 0
    near = ndimage.binary_dilation(stamped != PHOTO, iterations=3)
    assert gain(np.where(near, 255 * SCENE, sharp)) > plain_gain - 1.5


@pytest.mark.parametrize("level", [0, 255], ids=["dead", "hot"])
def test_faulty_pixels_are_mended(level, plain_gain):
    photo = PHOTO.copy()
    photo[*np.random.default_rng(1).integers(len(photo), size=(2, 60))] = level
    assert gain(deblur(photo)[0]) > plain_gain - 2


def test_nan_and_masks_do_not_count_in_the_search(plain_gain):
    gaps = np.random.default_rng(1).random(PHOTO.shape) < 0.02
    gaps[150:160, 20:70] = True
    holed = np.where(gaps, np.nan, PHOTO)
    sharp, _ = deblur(holed)
    assert gain(sharp) > plain_gain - 1.5
    masked = np.ma.array(np.where(gaps, 255.0, PHOTO), mask=gaps)
    assert_array_equal(deblur(masked)[0], sharp)
    assert_array_equal(np.isnan(holed), gaps)


def test_no_rings_spread_from_clipped_lamps():
    lamps = np.zeros_like(SCENE)
    lamps[*np.random.default_rng(0).integers(15, 209, size=(2, 10))] = 1
    scene = 0.3 * SCENE + 600 * ndimage.gaussian_filter(lamps, 1)
    photo = photographed(scene)
    sharp, _ = deblur(photo)
    assert gain(sharp, scene, photo) > 4
    distance = ndimage.distance_transform_edt(lamps == 0)
    around = (distance > 14) & (distance < 30)
    truth = ndimage.gaussian_filter(255 * scene.clip(0, 1), 1)
    assert np.percentile(abs(sharp - truth)[around], 95) < 12


def test_a_page_of_text():
    rng = np.random.default_rng(0)
    letters = list("etaoinshrdlucmfwygpb    ")
    lines = [((5, y), "".join(rng.choice(letters, 45))) for y in range(4, 250, 21)]
    page = lettered(np.full((256, 256), 230, np.uint8), lines, size=16, ink=25) / 255
    photo = photographed(page, noise=0.008)
    assert gain(deblur(photo)[0], page, photo) > 5


def test_a_face_in_colour():
    face = data.astronaut()[10:230, 120:340] / 255
    photo = photographed(face, gamma=2.2)
    assert gain(deblur(photo)[0], face, photo) > 5


def test_jpeg_costs_little_more_than_with_the_true_kernel():
    photo = np.asarray(as_jpeg(PHOTO))
    known = deblur(photo, kernel_init=KERNEL, max_iter=0)[0]
    assert gain(deblur(photo)[0]) > gain(known) - 1.5 > 3


@pytest.mark.parametrize("quality", [30, 75, 88])
def test_the_step_of_jpeg_is_read_from_cropped_and_flipped_pixels(quality):
    photo = photographed(data.astronaut()[:200, 100:300] / 255)
    file = as_jpeg(photo, quality)
    step = np.median(np.reshape(file.quantization[0], (8, 8)).flat[[1, 2, 8, 9, 16]])
    stored = np.asarray(file)[3:, :4:-1].transpose(2, 0, 1)
    assert compression_noise(stored, 255) == pytest.approx(step / 255 / 12**0.5)
    assert compression_noise(photo.transpose(2, 0, 1), 255) == 0


def test_low_contrast():
    fog = 0.55 + 0.15 * SCENE
    photo = photographed(fog, noise=0.002)
    assert gain(deblur(photo)[0], fog, photo) > 5


def test_no_seam_shows_where_tiles_meet(monkeypatch):
    model = BlindDeconvolver(kernel_init=KERNEL, max_iter=0).fit(PHOTO)
    whole = model.transform(PHOTO)
    monkeypatch.setattr(_restore, "_SPECTRAL_TILE", 170**2)
    difference = model.transform(PHOTO) - whole
    for axis in (0, 1):
        steps = abs(np.diff(difference, axis=axis)).mean(axis=1 - axis)
        assert 0 < steps[92:132].max() < 0.5  # Of one grey level, around the cut.
    # Tiles take fewer steps, along another path.
    assert gain(whole + difference, SCENE, PHOTO) > gain(whole, SCENE, PHOTO) - 0.2


@pytest.mark.parametrize("name", ["astronaut", "brick", "chelsea", "coins", "page"])
def test_a_sharp_photograph_comes_back_as_it_was_with_a_warning(name):
    photo = getattr(data, name)()[:200, 120:320]
    with pytest.warns(UserWarning, match="No blur was found.*check_blur=False"):
        sharp, kernel = deblur(photo)
    assert kernel.shape == (1, 1)
    assert_array_equal(sharp, photo)


def test_without_the_check_the_best_kernel_is_removed_anyway():
    photo = data.astronaut()[:128, 150:278]
    sharp, kernel = deblur(photo, 9, check_blur=False)
    assert kernel.max() < 1
    assert abs(np.diff(sharp, axis=0)).max() > abs(np.diff(photo / 1, axis=0)).max()
