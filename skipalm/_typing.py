"""Type aliases that the package shares."""

from typing import Any, TypeAlias

from numpy.random import RandomState
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A float, or an array with one float for each sample of a separable problem.
PerSample: TypeAlias = Any

# A dense array or one of SciPy's sparse ones, which have no common type.
Matrix: TypeAlias = Any

# Data as a caller holds them: an array of any library, a dataframe, or nested lists.
Input: TypeAlias = Any

Seed: TypeAlias = int | RandomState | None
