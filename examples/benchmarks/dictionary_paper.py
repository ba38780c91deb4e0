"""The convolutional lasso of Pock and Sabach, on Barbara."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import load_image, main, table

from skipalm import ConvolutionalDictionaryLearning

paper_model = partial(
    ConvolutionalDictionaryLearning,
    n_components=81,
    kernel_size=(9, 9),
    alpha=0.2,
    boundary="circular",
    lowpass_sigma=4,
    random_state=0,
)
PAPER = {
    0.0: (336.13, 328.21),
    0.4: (329.20, 324.62),
    0.8: (325.19, 321.38),
    "dynamic": (323.23, 319.88),
}


def inertia(folder: Path) -> None:
    """the objective by iteration"""
    image = load_image(folder, "barbara").astype(np.float32)

    def rows() -> Iterator[list[str]]:
        for value, (early, late) in PAPER.items():
            model = paper_model(solver="classic", inertia=value, tol=0, max_iter=200)
            ours = model.fit(image).error_
            yield [str(value), f"{ours[99]:.2f} / {early}", f"{ours[199]:.2f} / {late}"]

    table(["inertia", "100: ours / paper", "200: ours / paper"], rows())


def denoising(folder: Path) -> None:
    """PSNR at noise 0.1, by transform_alpha (the paper has 28.33 dB)"""
    image = load_image(folder, "barbara")
    noisy = image + 0.1 * np.random.default_rng(0).normal(size=image.shape)
    model = paper_model().fit(image)

    def psnr(alpha: float) -> str:
        error = model.set_params(transform_alpha=alpha).reconstruct(noisy) - image
        return f"{-10 * np.log10(np.mean(error**2)):.2f}"

    table(["transform_alpha", "dB"], ([a, psnr(a)] for a in (0.2, 0.25, 0.3)))


if __name__ == "__main__":
    main(__doc__, inertia, denoising)
