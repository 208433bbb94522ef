"""Draw docs/labs.png, the README's picture of the labs: python -m benchmarks.labs_picture REPORT"""

import sys
from pathlib import Path

import nbformat

from recon_kit.course.book.front import thumbnail
from recon_kit.viz.picture import Picture

ACROSS = 3

if __name__ == "__main__":
    _, *labs = (nbformat.read(p, 4) for p in sorted(Path(sys.argv[1]).glob("notebooks/*.ipynb")))
    picture = Picture(4.2 * ACROSS, 1.7 * len(labs) / ACROSS)
    for axes, lab in zip(picture.subplots(len(labs) // ACROSS, ACROSS).flat, labs, strict=True):
        axes.imshow(thumbnail(lab))
        axes.set_title(lab.cells[0].source.partition("\n")[0].removeprefix("# "), weight="bold")
        axes.set_axis_off()
    Path("docs/labs.png").write_bytes(picture.png())
