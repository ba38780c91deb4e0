"""ConvolutionalSparseCoder against SPORCO and SPAMS, with atoms that are given.

The atoms are learned from one picture, and code another.
"""

from functools import partial
from pathlib import Path

import numpy as np
from common import least_iterations, load_image, main, table, timed
from dictionary_paper import paper_model
from dictionary_speed import SPAMS_THREADS
from scipy import ndimage
from sklearn.decomposition import sparse_encode
from sklearn.feature_extraction.image import extract_patches_2d

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder


def lasso(folder: Path) -> None:
    """128 x 128 of the boat, with 32 sliding atoms of 9 x 9 from Barbara"""
    from sporco.admm.cbpdn import ConvBPDN

    learner = paper_model(n_components=33, alpha=0.1, max_iter=50)
    atoms = learner.fit(load_image(folder, "barbara")[256:, 256:]).components_[1:]
    image = load_image(folder, "boat")[192:320, 192:320]
    detail = image - ndimage.gaussian_filter(image, 4, mode="wrap", radius=4)

    def peer(alpha: float, **settings: object) -> np.ndarray:
        options = ConvBPDN.Options(settings)
        solver = ConvBPDN(np.moveaxis(atoms, 0, -1), detail, alpha, options, dimK=0)
        solver.solve()
        return np.array(solver.getitstat().ObjFun)

    def row(alpha: float) -> list[object]:
        # This objective is that of the sparse codes which the solver returns.
        objectives = peer(alpha, AuxVarObj=True)
        target = 1.0001 * objectives[-1]
        needed = int(np.argmax(objectives <= target)) + 1
        theirs = timed(partial(peer, alpha, MaxMainIter=needed), 1)[0]

        def coder(limit: int = 1000) -> ConvolutionalSparseCoder:
            return ConvolutionalSparseCoder(
                atoms,
                boundary="circular",
                transform_alpha=alpha,
                transform_max_iter=limit,
            )

        n = least_iterations(lambda n: -coder(n).score(detail) <= target, 1000)
        ours = timed(partial(coder(n).transform, detail))[0] if n else np.inf
        default = timed(partial(coder().transform, detail))[0]
        gap = -coder().score(detail) / objectives[-1] - 1
        times = f"{theirs:.3g} s ({needed})", f"{ours:.3g} s ({n})"
        return [alpha, *times, theirs / ours, default, f"{gap:+.3%}"]

    header = ["alpha", "SPORCO", "skipalm", "speed-up", "default, s", "objective"]
    table(header, map(row, (0.1, 0.01, 0.001)))


def omp(folder: Path) -> None:
    """50,000 centred 8 x 8 patches of the boat, with full atoms from Barbara"""
    import spams

    def patches(name: str, count: int) -> np.ndarray:
        image = load_image(folder, name)
        X = extract_patches_2d(image, (8, 8), max_patches=count, random_state=0)
        return X.reshape(count, 64) - X.mean(axis=(1, 2))[:, None]

    X = patches("boat", 50_000)

    def row(n_atoms: int, n_nonzero: int) -> list[object]:
        learner = ConvolutionalDictionaryLearning(
            n_atoms, alpha=0.1, max_iter=20, random_state=0
        )
        atoms = learner.fit(patches("barbara", 2000)).components_
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)  # SPAMS requires that.
        coder = ConvolutionalSparseCoder(
            atoms, transform_n_nonzero_coefs=n_nonzero, sparse_output=True
        )
        pursuit = partial(spams.omp, L=n_nonzero, numThreads=SPAMS_THREADS)
        peer = timed(partial(pursuit, X.T, atoms.T), 5)[0]
        ours, codes = timed(partial(coder.transform, X), 5)
        dense = timed(partial(coder.set_params(sparse_output=False).transform, X), 5)[0]
        expected = sparse_encode(
            X[:2000], atoms, algorithm="omp", n_nonzero_coefs=n_nonzero
        )
        gap = abs(codes[:2000] - expected).max()
        return [n_atoms, n_nonzero, peer, ours, ours / peer, dense, f"{gap:.0e}"]

    sides = "SPAMS, s", "skipalm, s", "ratio", "as dense, s", "from scikit-learn"
    table(["atoms", "non-zeros", *sides], [row(100, 6), row(256, 10)])


if __name__ == "__main__":
    main(__doc__, lasso, omp)
