"""Simulated measurements: a sharp scene, a PSF, a background and photon noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, spatial, special
from skimage import data

LEVELS = 30, 300, 3000  # Photons in the brightest entry of the blurred scene.


class Measurement(NamedTuple):
    truth: np.ndarray  # With the background, in photons.
    counts: np.ndarray
    psf: np.ndarray
    background: float


def _squared_radius(widths, reach):
    axes = [np.arange(-int(reach * w), int(reach * w) + 1) / w for w in widths]
    return sum(np.square(axis) for axis in np.meshgrid(*axes, indexing="ij"))


def gaussian(*widths):
    psf = np.exp(-_squared_radius(widths, 4) / 2)
    return psf / psf.sum()


def moffat(*widths):
    """Return the PSF of seeing, whose core has about these standard deviations."""
    psf = (1 + _squared_radius(widths, 6) / 5.3) ** -3
    return psf / psf.sum()


def airy(*widths):
    """Return the PSF of a round aperture, with a core of about these widths."""
    radius = 1.37 * np.sqrt(_squared_radius(widths, 6)) + 1e-9
    psf = (special.j1(radius) / radius) ** 2
    return psf / psf.sum()


def _points(rng, shape, fluxes):
    scene = np.zeros(shape)
    np.add.at(scene, tuple(rng.integers(n, size=len(fluxes)) for n in shape), fluxes)
    return scene


def spectrum(rng, shape=(2048,)):
    """Gaussian peaks of many widths and heights, some of which overlap."""
    x, n = np.arange(shape[0])[:, None], shape[0] // 80
    widths = np.exp(rng.uniform(np.log(2.5), np.log(16), n))
    peaks = np.exp(-(((x - rng.uniform(0, shape[0], n)) / widths) ** 2) / 2)
    return peaks @ rng.uniform(0.1, 1, n)


def raman(rng, shape=(2048,)):
    """Lorentzian lines on a broad hump of fluorescence."""
    x, n = np.arange(shape[0])[:, None], shape[0] // 100
    lines = 1 / (1 + ((x - rng.uniform(0, shape[0], n)) / rng.uniform(2, 8, n)) ** 2)
    hump = 0.25 * np.sin(np.pi * x[:, 0] / shape[0] * rng.uniform(0.5, 1)) ** 2
    return lines @ rng.uniform(0.1, 1, n) + hump


def absorption(rng, shape=(2048,)):
    """Dark lines in a bright continuum."""
    return np.exp(-1.5 * spectrum(rng, shape))


def stars(rng, shape=(256, 256)):
    """Points on single pixels, with fluxes over a range of 30."""
    return _points(rng, shape, 30 ** rng.random(np.prod(shape) // 600) ** 2)


def cluster(rng, shape=(256, 256)):
    """Crowded stars between the pixels, on a sloping sky."""
    n = np.prod(shape) // 150
    rows, columns = (
        np.exp(-((np.arange(m)[:, None] - rng.normal(m / 2, m / 4, n)) ** 2) / 0.7)
        for m in shape
    )
    sky = np.linspace(0, 0.15, shape[1])
    return (rows * 30 ** rng.random(n) ** 3) @ columns.T + sky


def spots(rng, shape=(256, 256)):
    """Vesicles, a little larger than a pixel."""
    fluxes = rng.uniform(0.3, 1, np.prod(shape) // 600)
    return ndimage.gaussian_filter(_points(rng, shape, fluxes), 1.1)


def filaments(rng, shape=(256, 256)):
    """Thin curves that bend at random."""
    scene, n_steps = np.zeros(shape), 4 * max(shape)
    for _ in range(max(shape) // 10):
        turns = 0.025 * rng.normal(size=(n_steps, len(shape)))
        heading = rng.normal(size=len(shape)) + turns.cumsum(axis=0)
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        path = 0.25 * heading.cumsum(axis=0)
        path += rng.uniform(0, shape) - path[n_steps // 2]
        edges = [np.arange(n + 1) for n in shape]
        scene += rng.uniform(0.4, 1) * np.histogramdd(path, edges)[0]
    return ndimage.gaussian_filter(scene, 0.8)


def beads(rng, shape=(52, 108, 108)):
    """Solid balls, 3 to 5 voxels across."""
    scene, grid = np.zeros(shape), np.ogrid[tuple(slice(n) for n in shape)]
    for _ in range(np.prod(shape) // 4000):
        offsets = zip(grid, rng.uniform(0, shape), strict=True)
        distance = np.sqrt(sum((axis - at) ** 2 for axis, at in offsets))
        scene += rng.uniform(0.4, 1) * np.clip(rng.uniform(2, 3) - distance, 0, 1)
    return scene


def nuclei(rng, shape=(256, 256)):
    """Broad mottled bodies with clear outlines."""
    body, mottle = (ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (7, 2))
    return special.expit(12 * (body / body.std() - 0.7)) * np.exp(
        0.25 * mottle / mottle.std()
    )


def chromatogram(rng, shape=(3000,)):
    """Peaks with exponential tails, on a drifting baseline."""
    peaks = ndimage.gaussian_filter(_points(rng, shape, 10 ** rng.random(20)), 3)
    tailed = signal.lfilter([1], [1, -0.9], peaks)
    return tailed + np.linspace(0, 0.1 * tailed.max(), shape[0])


def galaxies(rng, shape=(256, 256)):
    """Tilted exponential discs of many sizes."""
    scene, grid = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(40):
        turn = np.linalg.qr(rng.normal(size=(2, 2)))[0]
        offsets = (grid - rng.uniform(0, shape)) @ turn / rng.uniform(1, 5, 2)
        scene += rng.uniform(0.2, 1) * np.exp(-np.linalg.norm(offsets, axis=-1))
    return scene


def membranes(rng, shape=(48, 80, 80)):
    """The thin walls between cells that fill the volume."""
    seeds = spatial.KDTree(rng.uniform(0, shape, (14, len(shape))))
    distances = seeds.query(np.moveaxis(np.indices(shape), 0, -1), k=2)[0]
    return np.exp(-(np.diff(distances)[..., 0] ** 2) / 8)


def lattice(shape, spacing, width):
    """Return equal Gaussian sources, each in the middle of a box of its own."""
    scene = np.zeros(shape)
    scene[(slice(spacing // 2, None, spacing),) * len(shape)] = 1
    return ndimage.gaussian_filter(scene, width)


def _crop(rng, picture, shape):
    top, left = rng.integers(np.subtract(picture.shape, shape) + 1)
    return picture[top : top + shape[0], left : left + shape[1]] / 255


def cell(rng, shape=(512, 512)):
    return _crop(rng, data.cell()[-max(shape[0], 400) :, -shape[1] :], shape)


def deep_field(rng, shape=(512, 512)):
    return _crop(rng, data.hubble_deep_field().mean(axis=2), shape)


def retina(rng, shape=(256, 256)):
    return _crop(rng, data.retina()[300:1100:2, 300:1100:2, 1], shape)


def tissue(rng, shape=(256, 256)):
    return _crop(rng, 255 - data.immunohistochemistry()[..., 2], shape)


def measure(rng, scene, psf, photons, background=0.03):
    """Count photons in a field that the scene overfills, as a real one does.

    The background is a share of the peak.
    """
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0)
    seen = scene[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)]
    scale, level = photons / blurred.max(), background * photons
    counts = rng.poisson(scale * blurred + level).astype(np.uint16)
    return Measurement(scale * seen + level, counts, psf, level)
