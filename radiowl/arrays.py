"""Names for the kinds of array that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The names are for readers. NumPy's stubs cannot follow precision through arithmetic.
Real: TypeAlias = NDArray[Any]
Complex: TypeAlias = NDArray[Any]
Integer: TypeAlias = NDArray[Any]
Boolean: TypeAlias = NDArray[Any]
