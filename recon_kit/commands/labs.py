"""Write the labs for students. No file is replaced."""

from argparse import ArgumentParser
from pathlib import Path


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR")
    add("--solutions", action="store_true", help="write the instructor's copies instead")
    add("--package", default="", metavar="URL", help="where Colab installs recon-kit from")


def run(folder: Path, solutions: bool, package: str) -> int:
    from recon_kit.course.labs import write_labs

    for path, written in write_labs(folder, solutions, package).items():
        print(f"Wrote {path}" if written else f"Kept {path}, which was there already")
    return 0
