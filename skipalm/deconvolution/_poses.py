"""The blur of a camera that turned, as a weighted sum of its poses.

A pose is a shift t of the picture's centre, from pitch and yaw, and a roll r about it.
To first order in the angles, it moves the point p, measured from the centre, by::

    t + p (p . t) / f^2 + r (-p[1], p[0])

for the focal length f (Whyte, Sivic, Zisserman and Ponce 2012). So the kernel at any
place is linear in the poses' weights, and the blur stays bilinear. Small parts of the
picture each take the kernel at their middle (Hirsch, Schuler, Harmeling and Schoelkopf
2011).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._signal.tiles import Tile, even_tiles
from .._typing import Array

# A unit of roll moves a point this many pixels, times its distance from the centre over
# the longer side. That is one pixel for a typical point.
_ROLL = 3.0
_DOT = 0.08  # The variance of a pose's dot in the search. Wider ones thicken the trail.
_PATH = 1.2  # Poses this near each other are taken for one point of the camera's path.
_MOST_POSES = 600  # That are kept, as thinning takes the square of their number.
_TILE_CHANGE = (
    0.35  # Pixels by which a typical pose may move from one tile to the next,
)
_TILES = 3, 12  # with at least and at most so many tiles along the longer side.


class Poses(NamedTuple):
    """Places are (n, 2): rows and columns from the centre, over the longer side."""

    offsets: Array  # (m, 3): the roll, and the centre's shift in rows and columns.
    weights: Array  # (m,), of sum 1.
    perspective: float  # The square of the longer side over the focal length.

    @classmethod
    def of(cls, kernel: Array, perspective: float, used: Array | None = None) -> Self:
        """Return the ``used`` entries of a kernel whose first axis is the roll."""
        used = kernel > 0 if used is None else used
        offsets = np.argwhere(used) - np.array(kernel.shape) // 2
        return cls(offsets.astype(np.float32), kernel[used], perspective)

    def moves(self, places: Array) -> Array:
        """Return how far each pose moves each place, as (m, n, 2)."""
        roll, shift = self.offsets[:, :1, None], self.offsets[:, None, 1:]
        places = places.astype(self.offsets.dtype)
        outward = self.perspective * (shift @ places.T).swapaxes(1, 2) * places
        return (
            shift
            + outward
            + roll * _ROLL * (places[:, ::-1] * np.array([-1, 1], np.int8))
        )

    def box(self, places: Array, margin: int = 0) -> tuple[int, ...]:
        """Return the shape that holds the kernels at all these places."""
        reach = abs(self.moves(places)).max(axis=(0, 1))
        return tuple(2 * (round(n) + 1 + margin) + 1 for n in reach.tolist())

    def matrix(
        self, places: Array, box: tuple[int, ...], fair: bool = False
    ) -> sparse.csc_array:
        """Return the map from the weights to the flattened kernels.

        A pose is drawn by linear interpolation. If ``fair``, its dot is as wide on a
        pixel as between two, at the price of slightly negative entries. A search would
        otherwise favour the poses without roll, which land on pixels.
        """
        moves, half = self.moves(places), np.array(box, np.int32) // 2
        nearest = np.rint(moves)
        past = moves - nearest
        moment = past**2 + _DOT if fair else abs(past)
        taps = np.array([(moment - past) / 2, 1 - moment, (moment + past) / 2])
        shares = np.einsum("imn,jmn->mnij", taps[..., 0], taps[..., 1], order="C")
        at = nearest.astype(np.int32).clip(1 - half, half - 1) + half
        tops = np.arange(len(places), dtype=np.int32) * box[0]
        middles = (tops + at[..., 0]) * box[1] + at[..., 1]
        around = np.add.outer([-box[1], 0, box[1]], [-1, 0, 1]).astype(np.int32)
        rows = middles[..., None] + around.ravel()
        starts = np.arange(len(rows) + 1, dtype=np.int32) * rows[0].size
        size = len(places) * box[0] * box[1], len(rows)
        return sparse.csc_array((shares.ravel(), rows.ravel(), starts), size)

    def kernels(
        self, places: Array, box: tuple[int, ...] | None = None, fair: bool = False
    ) -> Array:
        """Return the kernel at each place."""
        box = box or self.box(places)
        return (self.matrix(places, box, fair) @ self.weights).reshape(-1, *box)

    def zoomed(self, zoom: float) -> Self:
        """Return them for a picture that is ``zoom`` times as large."""
        return self._replace(offsets=zoom * self.offsets)

    def thinned(self) -> Self:
        """Return them drawn together across the camera's path, around a mean of zero.

        A grid smears the path over a pixel or two, which would oversharpen. Each pose
        takes two steps of mean shift, but not along the path (Ozertem and Erdogmus
        2011).
        """
        kept = np.argsort(-self.weights, kind="stable")[:_MOST_POSES]
        old, weights = (
            self.offsets[kept].astype(float),
            self.weights[kept].astype(float),
        )
        new = old.copy()
        for _ in range(2):
            apart = old - new[:, None]
            squares = np.einsum("ijk,ijk->ij", apart, apart) / _PATH**2
            near, wide = (weights * np.exp(-squares / n) for n in (2, 8))
            step = (near[:, None] @ apart)[:, 0] / near.sum(axis=1, keepdims=True)
            apart -= wide[:, None] @ apart / wide.sum(axis=1)[:, None, None]
            scatter = (apart * wide[..., None]).swapaxes(1, 2) @ apart
            along = np.linalg.eigh(scatter)[1][..., -1]
            new += step - along * np.sum(along * step, axis=1, keepdims=True)
        weights /= weights.sum()
        return self._replace(offsets=new - weights @ new, weights=weights)


class Camera(NamedTuple):
    """Poses, and the picture in which they were found."""

    poses: Poses
    shape: tuple[int, ...]
    centre: Array  # Of what lies inside any frame,
    side: int  # and its longer side.

    @property
    def roll(self) -> float:
        """The degrees of roll, scaled up from the middle 80% of the exposure.

        The ends of the range hold stray poses.
        """
        rolls, weights = self.poses.offsets[:, 0], self.poses.weights
        order = np.argsort(rolls)
        ends = np.interp([0.1, 0.9], weights[order].cumsum(), rolls[order])
        return float(np.degrees(np.ptp(ends) / 0.8 * _ROLL / self.side))

    def kernels(self, points: Any) -> Array:
        """Return the kernel at each of (n, 2) rows and columns."""
        return self.poses.kernels((np.asarray(points) - self.centre) / self.side)

    def tiles(
        self, shape: tuple[int, ...], corner: Any = 0
    ) -> Iterator[tuple[Tile, Array]]:
        """Cut the part at ``corner`` into tiles, and yield each with its kernel."""
        moves = self.poses.moves(
            np.array([[0.3, 0.0], [-0.3, 0.0], [0.0, 0.3], [0.0, -0.3]])
        )
        change = np.sqrt(self.poses.weights @ moves.var(axis=1).sum(axis=1)) / 0.3
        side = self.side / np.clip(change / _TILE_CHANGE, *_TILES)
        overlap = max(3 * max(self.poses.box(np.zeros((1, 2)))) // 4, 16)
        counts = np.maximum(np.rint(np.divide(shape, max(side, 2 * overlap))), 1)
        for tile in even_tiles(shape, counts.astype(int), [overlap] * 2):
            middle = [
                box.start + np.average(np.arange(len(share)), weights=share)
                for box, share in zip(*tile, strict=True)
            ]
            yield tile, self.kernels([np.add(middle, corner)])[0]

    def state(self) -> dict[str, Any]:
        """Return it as plain values."""
        return {**self._asdict(), "poses": tuple(self.poses)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo ``state``."""
        return cls(**{**state, "poses": Poses(*state["poses"])})
