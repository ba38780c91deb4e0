"""
Textures through a pipeline
===========================

Pooling gives one number for each atom, which a linear classifier can use.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, util
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skipalm import ConvolutionalDictionaryLearning

names = ["brick", "grass", "gravel"]
pictures = [getattr(data, name)()[:192, :256] for name in names]
X = np.reshape([util.view_as_blocks(p, (32, 32)) for p in pictures], (-1, 32, 32))
X_train, X_test, y_train, y_test = train_test_split(
    X, np.repeat(names, 48), test_size=0.5, random_state=0
)

atoms = ConvolutionalDictionaryLearning(9, kernel_size=5, pooling="mean", tol=1e-3)
atoms.set_params(random_state=0)
pipeline = make_pipeline(atoms, StandardScaler(), LogisticRegression())
ConfusionMatrixDisplay.from_estimator(pipeline.fit(X_train, y_train), X_test, y_test)

plt.show()
