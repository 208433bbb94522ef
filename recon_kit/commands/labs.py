"""Write the labs for students. No file is replaced."""

from argparse import ArgumentParser
from pathlib import Path


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR")
    add("--solutions", action="store_true", help="write the instructor's copies instead")
    add(
        "--without-cells-to-copy",
        action="store_true",
        help="withhold the notebook of whole methods, which gives answers to exercises away",
    )
    add("--package", default="", metavar="URL", help="where Colab installs recon-kit from")


def run(folder: Path, solutions: bool, without_cells_to_copy: bool, package: str) -> int:
    from recon_kit.course.labs import write_labs

    for path, written in write_labs(folder, solutions, package, not without_cells_to_copy).items():
        print(f"Wrote {path}" if written else f"Kept {path}, which was there already")
    return 0
