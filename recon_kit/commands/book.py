"""Build the book again from a report, without running its notebooks."""

from argparse import ArgumentParser
from pathlib import Path


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("report", type=Path, metavar="REPORT", help="the folder that `reproduce` wrote")
    add("--without-solutions", type=Path, metavar="DIR", help="write a book for students there")
    add("--overwrite", action="store_true", help="write to a folder that holds other files")
    add("--package", default="", metavar="URL", help="where Colab installs recon-kit from")
    add("--handout", default="", metavar="URL", help="a folder on GitHub with the students' copies")


def run(
    report: Path, without_solutions: Path | None, package: str, handout: str, overwrite: bool
) -> int:
    from recon_kit.course.book.building import build_book
    from recon_kit.report.reproduce import check_empty, check_replaces_nothing, executed_in

    if not overwrite and without_solutions:
        check_empty(without_solutions)
    elif not overwrite and executed_in(report):
        check_replaces_nothing(report)
    build_book(report, without_solutions, package, handout)
    print(f"Open {((without_solutions or report) / 'index.html').resolve()}")
    return 0
