"""Array files in and out. The format of a file is told by its content, and that of an output by its extension."""

from .detector import Detector as Detector
from .layout import Layout as Layout
from .layout import find_layout as find_layout
from .pictures import find_pictures as find_pictures
from .pictures import grey_values as grey_values
from .pictures import read_picture as read_picture
from .read import list_arrays, read_array
from .read import open_array as open_array
from .read import split_source as split_source
from .setups import read_masks as read_masks
from .setups import read_matrix as read_matrix
from .setups import read_scan as read_scan
from .stored import Array as Array
from .stored import Stored as Stored
from .write import CONTAINERS as CONTAINERS
from .write import check_writable as check_writable
from .write import write_array
from .write import write_arrays as write_arrays

# The public names. The others are for the commands and for training.
__all__ = ["list_arrays", "read_array", "write_array"]
