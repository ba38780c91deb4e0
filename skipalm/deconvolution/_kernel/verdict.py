"""The choice between the kernel found, the two common simple blurs, and no blur.

Edges reveal any kernel, but textures and text have few that are clean. Defocus and
straight motion leave rings and stripes in the spectrum, which need no edges.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize

from ..._typing import Array
from .._poses import Poses
from . import constants
from .likelihood import Likelihood
from .scene import Scene
from .shapes import disc, line, trimmed, zoomed
from .sharpness import Sharpness
from .turning import in_patches, local_likelihoods


def _best_disc(shape: tuple[int, ...], cost: Callable[[Array], float]) -> Array:
    most = max(min(shape) // 2, 1)
    radii = np.geomspace(1, most, int(12 * np.log(most)) + 1)
    for _ in range(2):
        best = min(radii, key=lambda radius: cost(disc(shape, radius)))
        radii = best * np.linspace(0.95, 1.05, 7)
    return disc(shape, best)


def _best_line(
    shape: tuple[int, ...], cost: Callable[[Array], float], cepstrum: Array
) -> Array:
    """Start from the dip that motion leaves in the cepstrum, at its own length."""
    lags = np.meshgrid(*(np.arange(1 - n, n) for n in shape), indexing="ij")
    deepest = np.argmin(ndimage.gaussian_filter(cepstrum, 0.5) * np.hypot(*lags) ** 0.5)
    end = np.array([lag.flat[deepest] / 2 for lag in lags])
    options = {"maxfev": 25, "initial_simplex": end + 0.3 * np.eye(3, 2)}
    found = optimize.minimize(
        lambda end: cost(line(shape, end)), end, method="Nelder-Mead", options=options
    )
    return line(shape, found.x)


def simplest(likelihood: Likelihood, free: Array) -> Array:
    """Return the best disc or line, unless the ``free`` kernel is clearly likelier."""
    if free.size == 1 or not likelihood.band.any():
        return free
    none, fit = likelihood.unblurred, likelihood.fit(free)

    def cost(kernel: Array) -> float:
        return likelihood.fit(kernel, fit.coefficients, constants.QUICK_FIT_STEPS).cost

    cepstrum = likelihood.cepstrum(none, free.shape)
    simple = [_best_line(free.shape, cost, cepstrum), _best_disc(free.shape, cost)]
    gains = [none.cost - likelihood.fit(kernel).cost for kernel in simple]
    # Each entry of a free kernel gains a little by chance, as on a patterned scene.
    gain = none.cost - fit.cost - np.count_nonzero(free) / likelihood.n_observed
    return (
        free if max(gains) < constants.CLEAR_SHARE * gain else simple[np.argmax(gains)]
    )


def evidence(scene: Scene, blur: Array | Poses, gamma: float) -> float:
    """Return how much speaks for a blur: sharper edges, and a likelier spectrum.

    The spectrum is what shows the blur of pure texture. It is read at half size, where
    the softness of any lens is gone, and JPEG has done little.
    """
    total = 0.0
    for scale in (1.0, 0.5):
        if isinstance(blur, Poses):
            level, kernel = in_patches(scene, blur.zoomed(scale), gamma, scale)
        else:
            kernel = zoomed(trimmed(blur), scale)
            level = scene.level(
                scale, gamma, max(kernel.shape), constants.REFINE_PIXELS
            )
        total += Sharpness(level, kernel.shape[-2:]).gain(kernel) / 2
    if isinstance(blur, Poses):
        spectrum = local_likelihoods(scene, blur.zoomed(0.5), gamma)[0]
    else:
        spectrum = Likelihood(level.data, max(kernel.shape), level.noise).gain(kernel)
    return total + constants.SPECTRUM_SHARE * spectrum
