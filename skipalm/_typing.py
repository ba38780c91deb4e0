"""Type aliases that the package shares."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A float, or an array with one float for each sample of a separable problem.
PerSample: TypeAlias = Any
