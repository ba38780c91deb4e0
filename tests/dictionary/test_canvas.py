"""Convolution on the canvas against SciPy, and the gradients built on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, sparse

from skipalm.dictionary._objective import Objective
from skipalm.dictionary._sliding.canvas import Canvas
from skipalm.dictionary._sliding.classic import ClassicSliding
from skipalm.dictionary._sliding.correlation import correlate
from skipalm.dictionary._sliding.target import Target

K = 5
pytestmark = [
    pytest.mark.parametrize("circular", [False, True]),
    pytest.mark.parametrize(
        ("shapes", "atom_shape"),
        [
            ([(1, 40), (1, 9000)], (2, 1, 20)),
            ([(7, 9), (150, 70), (4, 5)], (3, 4, 5)),
            ([(3, 3)], (1, 3, 3)),
        ],
    ),
]


def setting(shapes, atom_shape, circular):
    rng = np.random.default_rng(0)
    canvas = Canvas(np.array(shapes), atom_shape, circular)
    size = max(map(np.prod, shapes))
    maps = [rng.normal(size=(K, *s)) * (rng.random((K, *s)) < 0.3) for s in shapes]
    rows = [np.pad(m.reshape(K, -1), [(0, 0), (0, size - m[0].size)]) for m in maps]
    codes = canvas.from_matrix(sparse.csr_array(np.reshape(rows, (len(maps), -1))), K)
    target = canvas.paint([rng.normal(size=(atom_shape[0], *s)) for s in shapes], float)
    return canvas, rng.normal(size=(K, *atom_shape)), maps, codes, target


def test_drawing_matches_scipy(shapes, atom_shape, circular):
    canvas, atoms, maps, codes, target = setting(shapes, atom_shape, circular)
    drawn = -canvas.subtract(np.zeros_like(target), atoms, *codes)
    boundary = "wrap" if circular else "fill"
    for sample, m in zip(canvas.views(drawn), maps, strict=True):
        for c, channel in enumerate(sample):
            parts = [
                signal.convolve2d(m[j], atoms[j, c], "same", boundary) for j in range(K)
            ]
            assert_allclose(channel, sum(parts), atol=1e-12)


def test_adjoints_are_adjoints(shapes, atom_shape, circular):
    canvas, atoms, _, (support, x), target = setting(shapes, atom_shape, circular)
    forward = -canvas.subtract(np.zeros_like(target), atoms, support, x) @ target
    in_codes = correlate(canvas, target, atoms)[support.atom, support.position] @ x
    in_atoms = np.vdot(canvas.collect(target, K, support, x), atoms)
    assert_allclose([in_codes, in_atoms], forward)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_gradients_and_bounds_match_finite_differences(
    shapes, atom_shape, circular, missing
):
    canvas, atoms, _, codes, target = setting(shapes, atom_shape, circular)
    gaps = np.random.default_rng(2).random(target.shape) < missing
    problem = ClassicSliding(
        Target(canvas, target).without(gaps), Objective(0), atoms, *codes
    )
    for block in problem.blocks:
        problem.prepare(block)
        x, values = block.x, []
        direction = block.gradient(x) * np.random.default_rng(1).random(x.shape)
        direction /= np.linalg.norm(direction)
        for block.x in (x - direction, x + direction, x):
            values.append(problem.objective())
        slope = np.vdot(block.gradient(x), direction)
        assert slope == pytest.approx((values[1] - values[0]) / 2)
        bend = values[0] + values[1] - 2 * values[2]
        assert block.curvature(x, None, x + direction) == pytest.approx(bend)
        assert bend <= block.lipschitz()
