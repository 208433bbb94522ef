"""The ``recon-kit`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import data_fetch
from recon_kit import __version__
from recon_kit.training.recipes import RECIPES, train_model


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    try:
        return options.pop("run")(**options)
    except (ValueError, OSError, FloatingPointError) as error:
        print(f"recon-kit: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("recon-kit: interrupted.", file=sys.stderr)
        return 130


def _reproduce(profile: str, only: list[str] | None, out: Path, scheduler: str | None) -> int:
    from recon_kit.study.reproduce import reproduce

    failures = reproduce(profile, only, out, scheduler)
    for failure in failures:
        print(f"recon-kit: {failure}", file=sys.stderr)
    print(f"Open {(out / 'index.html').resolve()}")
    return 1 if failures else 0


def _labs(folder: Path, solutions: bool, package: str) -> int:
    from recon_kit.course.labs import write_labs

    for path, written in write_labs(folder, solutions, package).items():
        print(f"Wrote {path}" if written else f"Kept {path}, which was there already")
    return 0


def _train(model: str, out: Path, **options: object) -> int:
    train_model(model, out, **options)  # type: ignore[arg-type]
    return 0


def _fetch(sets: list[str]) -> int:
    for name in sets or data_fetch.set_names():
        print(f"{name}: {len(data_fetch.fetch(name))} files")
    print(f"They are in {data_fetch.cache_folder()}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="recon-kit", description="Plug-and-play MRI and PET reconstruction."
    )
    parser.add_argument("--version", action="version", version=f"recon-kit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        # An abbreviated flag that works today would break as soon as a longer one is added.
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    add = command("reproduce", _reproduce, "Run the notebooks and write a report.").add_argument
    add(
        "--profile",
        choices=["quick", "paper"],
        default="quick",
        help="quick (the default) uses built-in images; paper downloads the paper's test sets",
    )
    add("--only", nargs="+", metavar="NN", help="notebook numbers, such as 04 05")
    add("--out", type=Path, default=Path("report"), metavar="DIR", help="default: report")
    add("--scheduler", metavar="ADDRESS", help="spread the cases over this Dask cluster")

    add = command("labs", _labs, "Write the labs for students. No file is replaced.").add_argument
    add("folder", type=Path, metavar="DIR")
    add("--solutions", action="store_true", help="write the instructor's copies instead")
    add("--package", default="", metavar="URL", help="where Colab installs recon-kit from")

    add = command("train", _train, "Train a network. Run it again to resume.").add_argument
    add("model", choices=list(RECIPES))
    add("--data", type=Path, metavar="DIR", help="your own images; default: the public sets")
    add("--minutes", type=float, metavar="N", help="train this long, not for the preset's steps")
    add("--steps", type=int, metavar="N", help="train for this many steps")
    add("--level", type=float, help="mwcnn-paper's noise level, 0-255; default: 25")
    add("--batch", type=int, metavar="N", help="patches in a batch")
    add("--patch", type=int, metavar="N", help="a patch's side, in pixels")
    add("--seed", type=int, default=0)
    add("--device", help="cuda, mps or cpu; default: the first that is present")
    add("--out", type=Path, default=Path("runs"), metavar="DIR", help="default: runs")

    add = command("fetch", _fetch, "Download data sets into the cache.").add_argument
    add(
        "sets",
        nargs="*",
        metavar="SET",
        help=f"default: all of {', '.join(data_fetch.set_names())}",
    )
    return parser


if __name__ == "__main__":
    sys.exit(main())
