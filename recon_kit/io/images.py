"""``load_image``."""

from collections.abc import Sequence
from pathlib import Path

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice
from recon_kit.io.reading import PathLike, arranged, named_axes, naming, read


def load_image(
    path: PathLike, *, variable: str | None = None, axes: str | Sequence[str] | None = None
) -> Array:
    """Read a float32 or complex64 image: (rows, cols), or (slices, rows, cols) for a stack.

    8-bit and 16-bit pictures are scaled to [0, 1], and all else keeps its units. ``variable``
    picks one of several arrays, and ``axes`` names their order. See docs/files.md.
    """
    with naming(path):
        contents = read(Path(path), Choice(variable))
        if contents.kind == "kspace" and variable is None:
            raise ValueError(
                "it holds k-space, which load_scan opens."
                + " For its target, pass variable='reconstruction_rss' or 'reconstruction_esc'."
                * (contents.target is not None)
            )
        image = arranged(contents.array, named_axes(contents, axes), "image")
    return image.squeeze(tuple(axis for axis in (0, 1) if image.shape[axis] == 1))
