"""Array files in and out. The format of a file is told by its content, and that of an output by its extension."""

from .read import list_arrays, read_array
from .write import write_array

__all__ = ["list_arrays", "read_array", "write_array"]
