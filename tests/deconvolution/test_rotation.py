"""Blur that varies over the picture, as the camera turned."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import data, transform

from skipalm import BlindDeconvolver, plot
from skipalm.deconvolution import _restore
from skipalm.deconvolution._poses import Poses

SCENE = data.astronaut()[:320, 60:420, 1] / 1.0
TIMES = np.linspace(-1, 1, 21)
# Pitch and yaw in pixels, about their mean, and 2.5 degrees of roll.
SHIFTS = np.column_stack([4 * TIMES, 3 * (TIMES**2 - np.mean(TIMES**2))])
ROLLS = np.radians(1.25) * TIMES


def moved(points, shift, roll, focal=360):
    """Return where a turn of a pinhole camera takes points, given from the centre."""
    turn = Rotation.from_rotvec([-shift[1] / focal, shift[0] / focal, roll])
    rays = turn.apply(np.column_stack([points, np.full(len(points), focal)]))
    return focal * rays[:, :2] / rays[:, 2:]


def shaken(scene, shifts=SHIFTS):
    centre = (np.array(scene.shape) - 1) / 2
    points = np.argwhere(np.ones(scene.shape)) - centre
    frames = [
        ndimage.map_coordinates(
            scene, (moved(points, -shift, -roll) + centre).T, order=1, mode="reflect"
        )
        for shift, roll in zip(shifts, ROLLS, strict=True)
    ]
    blurred = np.mean(frames, axis=0).reshape(scene.shape)
    blurred += np.random.default_rng(0).normal(size=scene.shape)
    return np.rint(blurred.clip(0, 255)).astype(np.uint8)


PHOTO = shaken(SCENE)


def error(image, truth=SCENE):
    return np.sqrt(np.mean(np.square(image - truth / 1.0)[20:-20, 20:-20]))


@pytest.fixture(scope="module")
def model():
    return BlindDeconvolver(31).fit([PHOTO])


@pytest.fixture(scope="module")
def sharp(model):
    return model.transform([PHOTO])[0]


def test_poses_move_points_as_a_pinhole_camera_does():
    points = np.array([[-150.0, 170], [0, 0], [90, -40]])
    poses = Poses(np.column_stack([ROLLS * 360 / 3, SHIFTS]), np.ones(21) / 21, 1.0)
    exact = [moved(points, *pose) - points for pose in zip(SHIFTS, ROLLS, strict=True)]
    assert_allclose(poses.moves(points / 360), exact, atol=0.15)


def test_a_roll_is_found_and_removed(model, sharp):
    assert model.rotation_ == pytest.approx(2.5, abs=0.7)
    assert error(sharp) < 0.6 * error(PHOTO)


def test_a_pure_roll_is_found_though_the_centre_is_sharp():
    photo, model = shaken(SCENE, 0 * SHIFTS), BlindDeconvolver(21)
    assert error(model.fit_transform([photo])[0]) < 0.8 * error(photo)
    assert model.rotation_ == pytest.approx(2.5, abs=0.7)


@pytest.mark.parametrize("place", [(40, 40), (159.5, 179.5), (40, 320), (280, 320)])
def test_kernel_at_has_the_extent_of_the_trail_there(model, place):
    point = np.subtract([place], [159.5, 179.5])
    trail = np.vstack([moved(point, *pose) for pose in zip(SHIFTS, ROLLS, strict=True)])
    kernel = model.kernel_at(*place)
    spread = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel())
    assert kernel.min() >= 0
    assert kernel.sum() == pytest.approx(1)
    assert_allclose(spread.diagonal() ** 0.5, trail.std(axis=0), atol=0.7)


def test_inverse_transform_and_score_use_each_place_s_kernel(model):
    centre = BlindDeconvolver(kernel_init=model.kernel_, max_iter=0, gamma=model.gamma_)
    centre.fit([PHOTO])
    ours, theirs = (m.inverse_transform([SCENE])[0] for m in (model, centre))
    assert error(ours, PHOTO) < 0.6 * error(theirs, PHOTO)
    assert model.score([PHOTO]) > centre.score([PHOTO])
    assert centre.rotation_ == 0
    assert_array_equal(centre.kernel_at(3, 4), centre.kernel_)


def test_pickles_and_large_tiles_keep_the_places(model, sharp, monkeypatch):
    monkeypatch.setattr(_restore, "_SPECTRAL_TILE", 300**2)
    tiled = pickle.loads(pickle.dumps(model)).transform([PHOTO])[0]
    assert 0 < error(tiled, sharp) < error(sharp) / 2


def test_dask_chunks_that_cut_the_picture_keep_the_places(model, sharp):
    lazy = model.transform(da.from_array(PHOTO[None], chunks=(1, 100, 150)))
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy.compute(scheduler="synchronous")[0], sharp, atol=1e-3)


def test_a_frame_does_not_move_the_centre(sharp):
    framed = np.pad(PHOTO, [(60, 4), (4, 90)])
    result = BlindDeconvolver(31).fit_transform([framed])[0]
    assert error(result[60:-4, 4:-90], sharp) < error(sharp) / 2


def test_another_shape_gets_the_centre_s_kernel_with_a_warning(model):
    crop = np.s_[120:200, 140:220]
    with pytest.warns(UserWarning, match="centre's kernel.*rotation=False"):
        result = model.transform([PHOTO[crop]])[0]
    assert error(result, SCENE[crop]) < 0.7 * error(PHOTO[crop], SCENE[crop])
    with pytest.raises(ValueError, match="within the fitted picture"):
        model.kernel_at(0, 400)


def test_one_kernel_is_kept_where_the_camera_did_not_turn():
    kernel = np.zeros((11, 11))
    kernel[1:10, 2] = kernel[9, 2:9] = 1 / 15
    photo = np.rint(ndimage.convolve(SCENE, kernel)).astype(np.uint8)
    model = BlindDeconvolver(21).fit([photo])
    assert model.blur_found_
    assert model.rotation_ == 0


def test_rotation_can_be_forced_and_forbidden():
    small = np.rint(transform.downscale_local_mean(PHOTO, 2)).astype(np.uint8)
    assert BlindDeconvolver(15, rotation=True).fit([small]).rotation_ > 1.2
    plain = BlindDeconvolver(15, rotation=False, check_blur=False).fit([PHOTO])
    assert_array_equal(plain.kernel_at(0, 0), plain.kernel_)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([PHOTO, PHOTO[1:]], {}, "different shapes"),
        ([PHOTO], {"boundary": "circular"}, "circular"),
        ([PHOTO[0]], {"kernel_size": (9,)}, "not photographs"),
        ([PHOTO], {"kernel_init": np.eye(3), "max_iter": 0}, "max_iter=0"),
    ],
)
def test_what_rotation_cannot_serve_is_named(X, options, message):
    with pytest.raises(ValueError, match=message):
        BlindDeconvolver(rotation=True, **options).fit(X)


def test_the_plot_draws_each_kernel_at_its_place(model, sharp):
    panel = plot.before_after(PHOTO, sharp, model).axes[2]
    for image in panel.images[1:]:
        left, right, bottom, top = image.get_extent()
        kernel = model.kernel_at((top + bottom) / 2, (left + right) / 2)
        assert_allclose(image.get_array(), kernel, atol=1e-6)
    assert len(panel.images) > 9
