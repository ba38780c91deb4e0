import numpy as np
import pytest
from scipy import ndimage
from skimage import data, metrics

from skipalm.metrics import aligned_psnr

IMAGE = data.astronaut()[100:180, 200:290]


def test_without_a_shift_it_is_the_usual_psnr():
    noisy = IMAGE + np.random.default_rng(0).normal(size=IMAGE.shape)
    expected = metrics.peak_signal_noise_ratio(IMAGE, noisy, data_range=255)
    assert aligned_psnr(IMAGE, noisy, max_shift=0, border=0) == pytest.approx(expected)


@pytest.mark.parametrize("shift", [(0, 0), (3.25, -7.5), (-10, 10)])
def test_it_undoes_a_shift(shift):
    moved = ndimage.shift(IMAGE[..., 0] / 255, shift, order=1)
    assert aligned_psnr(moved, IMAGE[..., 0] / 255) > 200


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="one shape"):
        aligned_psnr(IMAGE, IMAGE[1:])
    with pytest.raises(ValueError, match="Lower border"):
        aligned_psnr(IMAGE[:20], IMAGE[:20])
