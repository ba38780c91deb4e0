"""Deconvolution of real measurements, with only ``kernel_init`` given."""

import numpy as np
from common import main, table
from scipy import ndimage, signal
from skimage.feature import peak_local_max
from skimage.restoration import richardson_lucy

from skipalm import BlindDeconvolver


def load(folder, name):
    return np.load(folder / "instruments" / f"{name}.npz")


def restored(data, psf):
    """Return the results with the PSF as known, and with leave to refine it."""
    models = (BlindDeconvolver(kernel_init=psf, max_iter=n) for n in (0, 200))
    return [model.fit_transform([data])[0] for model in models]


def lucy(data, psf, n_iter):
    """Return Richardson-Lucy's result, on data that are padded to spare the borders."""
    psf, rims = psf.clip(0) / psf.clip(0).sum(), np.array(psf.shape)[:, None] // 2
    wider = np.pad(data.clip(0).astype(float), rims, "symmetric")
    result = richardson_lucy(wider, psf, n_iter, clip=False)
    return result[tuple(slice(n, -n) for (n,) in rims)]


def stamp(image, at, radius):
    """Return the light round a place, less the median of the stamp's rim."""
    part = image[tuple(slice(i - radius, i + radius + 1) for i in at)].astype(float)
    rim = np.pad(np.zeros(np.subtract(part.shape, 2), bool), 1, constant_values=True)
    return part - np.median(part[rim])


def width(star):
    """Return the FWHM of a Gaussian with the same peak and light in its core."""
    return np.sqrt(star[4:-4, 4:-4].sum() / star.max() * 4 * np.log(2) / np.pi)


def m51(folder):
    """The brightest star is the PSF, and the next eight are measured."""
    data = load(folder, "m51")["data"]
    detail = data - ndimage.median_filter(data, 9)
    peaks = peak_local_max(
        ndimage.gaussian_filter(detail / 1.0, 1), 5, exclude_border=11
    )
    first, *others = [at for at in peaks if np.hypot(*(at - 257)) > 30][:9]
    psf = stamp(data, first, 10)
    results = [*restored(data, psf), lucy(data, psf, 30)]
    fluxes = [
        [stamp(image, at, 7).sum() / stamp(data, at, 7).sum() for at in others]
        for image in results
    ]
    yield "median flux of eight stars, over the data's", *np.median(fluxes, axis=1)
    yield "largest error of one flux", *abs(np.subtract(fluxes, 1)).max(axis=1)
    widths = ([width(stamp(image, at, 7)) for at in others] for image in results)
    yield "median FWHM", *map(np.median, widths)
    return data, *results


def gamma(folder):
    """The strongest line is the PSF. A false line doubles the continuum by itself."""
    data = load(folder, "gamma")["hpge"]
    top = data.argmax()
    psf = stamp(data, [top], 15)
    results = [*restored(data, psf), lucy(data, psf, 30)]
    continuum = ndimage.median_filter(data, 51).clip(1)
    beside = np.r_[top - 90 : top - 15, top + 15 : top + 90]
    peaks = [signal.find_peaks(r / continuum, height=2)[0] for r in results]
    yield "false lines within 90 channels", *(np.isin(p, beside).sum() for p in peaks)
    excess = ndimage.uniform_filter1d(data - continuum / 1.0, 7)
    empty = excess < 3 * np.sqrt(continuum / 7)
    yield "false lines anywhere", *(empty[p].sum() for p in peaks)
    return data, *results


def saturn(folder):
    data, psf = (load(folder, "saturn")[key] for key in ("data", "psf"))
    results = [*restored(data, psf), lucy(data, psf, 50)]
    yield "peak, over the data's", *(float(r.max() / data.max()) for r in results)
    return data, *results


def titan(folder):
    """Grain is the deviation on the disc from a Gaussian blur of 1.5 pixels."""
    data, psf = load(folder, "titan")["data"], load(folder, "titan")["psfs"][1]
    shift = np.subtract(128, np.unravel_index(psf.argmax(), psf.shape))
    centred = np.roll(psf, shift, (0, 1))[1:, 1:]  # Only the peer needs that.
    results = [*restored(data, psf), lucy(data, centred, 30)]
    disc = ndimage.binary_erosion(data > data.max() / 2, iterations=15)
    yield "grain", *((r - ndimage.gaussian_filter(r, 1.5))[disc].std() for r in results)
    # The PSF's spectrum ends at about a fifth of a cycle a pixel.
    beyond = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, data.shape))) > 0.2
    finest = (np.fft.ifft2(np.fft.fft2(r) * beyond).real for r in results)
    yield "grain that is finer than the PSF passes", *(r[disc].std() for r in finest)
    return data, *results


def dapi(folder):
    data, psf = (load(folder, "dapi")[key] for key in ("data", "psf"))
    results = restored(data, psf)
    yield "peak, over the data's", *(float(r.max() / data.max()) for r in results), ""
    return data, *results


def psnr(result, truth):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((result - truth) ** 2))


def bars(folder):
    """The phantom's units are not the data's, so a gain and an offset are fitted."""
    data, psf, truth = (load(folder, "bars")[key] for key in ("data", "psf", "truth"))
    results = [*restored(data, psf), lucy(data, psf[1:, 1:, 1:], 50)]
    fitted = (
        np.polyval(np.polyfit(r.ravel() / 1.0, truth.ravel(), 1), r) for r in results
    )
    yield "dB", *(psnr(r, truth) for r in fitted)
    return data, *results


def pollen(folder):
    """A real, sharp stack under the middle of dapi's PSF, at 1000 photons."""
    truth = load(folder, "pollen")["data"][:, 64:192, 64:192] / 1.0
    psf = load(folder, "dapi")["psf"][24:55, 30:71, 30:71].astype(float)
    psf /= psf.sum()
    wider = np.pad(load(folder, "pollen")["data"] / 1.0, [(15, 15), (0, 0), (0, 0)])
    blurred = signal.fftconvolve(wider[:, 44:212, 44:212], psf, "valid").clip(0)
    scale = 1000 / blurred.max()
    data = np.random.default_rng(0).poisson(scale * blurred)
    results = restored(data, psf)
    yield "dB", *(psnr(r, scale * truth) for r in results), ""
    return data, *results


SETS = m51, gamma, saturn, titan, dapi, bars, pollen


def known(folder):
    """Each measure with the PSF as known, refined, and for Richardson-Lucy."""
    rows = ((each.__name__, *row) for each in SETS for row in each(folder))
    table(["data", "measure", "max_iter=0", "refined", "Richardson-Lucy"], rows)


if __name__ == "__main__":
    main(__doc__, known)
