"""Draw docs/labs.png, the README's picture of the labs: python -m benchmarks.labs_picture REPORT"""

import sys
from pathlib import Path

import nbformat

from recon_kit.course.book.building import thumbnail
from recon_kit.viz.picture import Picture

ACROSS = 4

if __name__ == "__main__":
    labs = [nbformat.read(p, 4) for p in sorted(Path(sys.argv[1]).glob("notebooks/*.ipynb"))]
    rows = -(-len(labs) // ACROSS)
    picture = Picture(3.4 * ACROSS, 2.25 * rows)
    picture.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
    for number, lab in enumerate(labs, start=1):
        axes = picture.add_subplot(rows, ACROSS, number)
        axes.imshow(thumbnail(lab))
        title = lab.cells[0].source.partition("\n")[0].removeprefix("# ")
        axes.set_title(title, weight="bold", fontsize=10)
        axes.set_axis_off()
    Path("docs/labs.png").write_bytes(picture.png())
