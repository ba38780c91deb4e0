"""Arrays in another library's order of axes get a warning, and others get none."""

import numpy as np
import pytest
from skimage import data

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
IMAGES = np.array([data.camera()[100:164, 40 * i :][:, :64] / 255 for i in range(10)])
EPOCHS = np.random.default_rng(0).standard_t(1.5, size=(6, 8, 200)).clip(-9, 9)


def learner(**options):
    return ConvolutionalDictionaryLearning(
        2, alpha=0.1, lowpass_sigma=None, max_iter=2, random_state=0, **options
    )


@pytest.mark.parametrize(
    "model",
    [learner(kernel_size=(5, 5)), BlindDeconvolver(kernel_init=np.eye(3), max_iter=0)],
    ids=["dictionary", "deconvolver"],
)
def test_images_on_the_last_axis(model):
    with pytest.warns(UserWarning, match=r"np.moveaxis\(X, -1, 0\)"):
        model.fit(np.moveaxis(IMAGES, 0, -1))
    model.fit(IMAGES)


@pytest.mark.parametrize("channel_axis", [None, -1])
def test_epochs_by_channels_by_times(channel_axis):
    with pytest.warns(UserWarning, match="set channel_axis=1"):
        learner(kernel_size=5, channel_axis=channel_axis).fit(EPOCHS)
    learner(kernel_size=5, channel_axis=1).fit(EPOCHS)
