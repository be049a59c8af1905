"""PNG and other pictures, as the numbers that a detector wrote."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from .channels import with_channels
from .joined import joined
from .stored import Array, FileProblem, Stored

# The end of one picture and the start of the next, as in motion JPEG. Pillow stops at the first.
_SEAMS = {"PNG": b"IEND\xaeB`\x82\x89PNG", "JPEG": b"\xff\xd9\xff\xd8\xff"}


def picture_format(head: bytes) -> str | None:
    """Pillow's name for it."""
    if head[:2] == b"BM" and head[6:10] == bytes(4):
        return "BMP"
    signatures = {b"\x89PNG": "PNG", b"\xff\xd8\xff": "JPEG", b"GIF87a": "GIF", b"GIF89a": "GIF"}
    return next((name for signature, name in signatures.items() if head.startswith(signature)), None)


def picture_arrays(path: Path, kind: str, stack: ExitStack) -> dict[str, Stored]:
    from PIL import Image

    picture = Image.open(path, formats=[kind])
    # Whichever is open by then: `load` may replace it.
    stack.callback(lambda: picture.close())
    shape, count = (picture.height, picture.width), getattr(picture, "n_frames", 1)
    if count == 1 and kind in _SEAMS and (seams := path.read_bytes().count(_SEAMS[kind])):
        raise FileProblem(f"it is a stream of {seams + 1} pictures. Save each as a file of its own, or all as a TIFF.")
    if is_deep_colour_png(path):
        if count > 1:
            raise FileProblem(f"it is an animation of {count} frames in 16-bit colour. Save it as a grey TIFF.")
        return {"image": with_channels(Stored((*shape, 3), np.dtype(np.uint16), lambda: _deep_colours(path)), 2)}
    dtype = np.dtype(np.uint16 if picture.mode.startswith("I") else np.uint8)
    # A later frame of a GIF may bring colours.
    is_grey = (picture.mode in ("1", "L") or picture.mode.startswith("I")) and kind != "GIF"

    def load(frame: int) -> Array:
        nonlocal picture
        if frame < picture.tell():
            # Pillow cannot rewind an animated PNG from the middle.
            picture.close()
            picture = Image.open(path, formats=[kind])
        picture.seek(frame)
        return np.array(picture) if is_grey else np.array(picture.convert("RGBA"))[..., :3]

    samples = [Stored(shape if is_grey else (*shape, 3), dtype, partial(load, frame)) for frame in range(count)]
    frames = {str(frame): one if is_grey else with_channels(one, 2) for frame, one in enumerate(samples)}
    return {"image": frames["0"] if count == 1 else joined(frames, on_a_new_axis=True)}


def is_deep_colour_png(path: Path) -> bool:
    """Pillow would cut its 16 bits to 8."""
    with path.open("rb") as file:
        head = file.read(26)
    return head.startswith(b"\x89PNG") and head[24] == 16 and head[25] != 0


def deep_png_samples(path: Path) -> Array:
    from imagecodecs import png_decode

    return np.asarray(png_decode(path.read_bytes()))


def _deep_colours(path: Path) -> Array:
    samples = deep_png_samples(path)
    return samples[..., :3] if samples.shape[-1] > 2 else samples[..., :1].repeat(3, -1)
