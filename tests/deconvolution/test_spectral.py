"""The tuned path's transform, priors and step, against SciPy and plain formulas."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage, optimize
from threadpoolctl import threadpool_limits

from skipalm import BlindDeconvolver
from skipalm._compute.fourier import Fourier
from skipalm._signal.box import box_means
from skipalm.deconvolution._priors.edges import Edges
from skipalm.deconvolution._priors.texture import Texture

SIZES = [1, 7, 8, 9, 10, 15, 25, 30, 32, 45, 64, 81, 100, 144]


def random(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


@pytest.mark.parametrize("height", SIZES)
def test_the_transform_matches_scipy(height):
    for width in SIZES:
        images, fourier = random(2, height, width), Fourier((height, width), np.float32)
        spectra = fourier.forward(images)
        down, right = np.broadcast_arrays(fourier.down * height, fourier.right * width)
        index = np.rint([down % height, right % width]).astype(int)
        expected = fft.fft2(images.astype(float))[
            :, index[0] % height, index[1] % width
        ]
        used = spectra != 0
        assert used[0].sum() >= height * width / 2
        assert_allclose(spectra[used], expected[used], atol=1e-6 * images.size)
        assert_allclose(fourier.backward(spectra), images, atol=2e-6)


def test_a_transform_leaves_nothing_for_the_next():
    fourier, image = Fourier((10, 12), np.float32), random(10, 12)
    expected = fourier.forward(image)
    fourier.backward(np.full_like(expected, np.nan))
    assert_array_equal(fourier.forward(image), expected)


@pytest.mark.parametrize("side", [3, 5])
def test_box_means_match_scipy(side):
    for images in random(2, 1, 9, 14), random(1, 3):
        expected = ndimage.uniform_filter(images, side, axes=(-2, -1))
        assert_allclose(box_means(images, side), expected, rtol=1e-5)


def texture(u, theta):
    patches = sliding_window_view(u, (4, 4), axis=(2, 3))
    squares = fft.dctn(patches, axes=(-2, -1), norm="ortho") ** 2
    squares[..., 0, 0] = 0
    return 3 / 16 * u.shape[1] * np.log1p(10 * theta * squares.mean(axis=1)).sum()


@pytest.mark.parametrize(
    "shape", [(1, 1, 4, 4), (2, 3, 9, 16), (3, 1, 5, 35), (3, 2, 70, 200)]
)
def test_the_texture_prior_and_its_gradient(shape):
    u, prior = random(*shape), Texture()
    gradient, exact = prior.gradient(u, 3.0), u.astype(float)
    assert prior.value == pytest.approx(texture(exact, 3), rel=1e-5)
    move = 1e-6 * np.random.default_rng(1).normal(size=shape)
    change = texture(exact + move, 3) - texture(exact - move, 3)
    assert np.vdot(gradient, move) == pytest.approx(change / 2, rel=1e-3)
    with threadpool_limits(1):
        assert_array_equal(prior.gradient(u, 3.0), gradient)


@pytest.mark.parametrize("prior", [Texture(), Edges(2), Edges(8)])
def test_a_priors_power_is_its_curvature_at_zero(prior):
    spike = np.zeros((1, 1, 16, 20), np.float32)
    spike[..., 8, 10] = 1e-4
    response = abs(fft.fft2(prior.gradient(spike, 1.0)[0, 0])) / 2e-4
    power = prior.power(fft.fftfreq(16)[:, None], fft.fftfreq(20))
    assert_allclose(power, response, atol=1e-3)


def test_restoration_reaches_the_minimum_of_its_objective():
    kernel, weight, theta = np.array([[1, 2, 0], [0, 3, 1], [0, 1, 2]]) / 10, 400, 0.5
    blurred = ndimage.convolve(0.3 + 0.4 * random(8, 9), kernel, mode="wrap")

    def objective(u):
        u = u.reshape(blurred.shape)
        misfit = ndimage.convolve(u, kernel, mode="wrap") - blurred
        return texture(u[None, None], theta) + weight / 2 * np.sum(misfit**2)

    expected = optimize.minimize(objective, blurred.ravel().astype(float)).x
    model = BlindDeconvolver(kernel_init=kernel, max_iter=0, boundary="circular")
    model.set_params(data_weight=weight, theta=theta, tol=1e-7)
    assert_allclose(model.fit_transform(blurred).ravel(), expected, atol=2e-3)
