"""Run the notebooks and build the book."""

import sys
from argparse import ArgumentParser
from pathlib import Path


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--profile",
        choices=["quick", "paper"],
        default="quick",
        help="quick (the default) uses built-in images; paper downloads the paper's test sets",
    )
    add("--only", nargs="+", metavar="NN", help="labs with their papers, such as 04 05; or a name")
    add("--out", type=Path, default=Path("report"), metavar="DIR", help="default: report")
    add("--overwrite", action="store_true", help="replace what is in that folder already")
    add("--scheduler", metavar="ADDRESS", help="spread the cases over this Dask cluster")
    add("--mwcnn", type=Path, metavar="DIR", help="Wu et al.'s own MWCNN: 2.mat to 50.mat")
    add("--ircnn", type=Path, metavar="FILE", help="their IRCNN, modelgray.mat; give both or none")


def run(
    profile: str,
    only: list[str] | None,
    out: Path,
    overwrite: bool,
    scheduler: str | None,
    mwcnn: Path | None,
    ircnn: Path | None,
) -> int:
    from recon_kit.course.book.building import build_book
    from recon_kit.report.reproduce import reproduce

    if (mwcnn is None) != (ircnn is None):
        raise ValueError("Give both --mwcnn and --ircnn, since the paper's tables compare them.")
    networks = {"mwcnn": mwcnn, "ircnn": ircnn} if mwcnn and ircnn else {}
    failures = reproduce(profile, only, out, scheduler, overwrite, **networks)
    for failure in failures:
        print(f"recon-kit: {failure}", file=sys.stderr)
    build_book(out)
    print(f"Open {(out / 'index.html').resolve()}")
    return 1 if failures else 0
