"""The ``recon-kit`` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import data_fetch
from recon_kit import __version__
from recon_kit.io.scans import OPTIONS
from recon_kit.io.writing import SUFFIXES
from recon_kit.methods.registry import METHODS
from recon_kit.training.command import train_model
from recon_kit.training.recipes import RECIPES


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack × or a file name's accents
        sys.stdout.reconfigure(errors="replace")
    options = vars(_parser().parse_args(arguments))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}")
            return options.pop("run")(**options)
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        _report(error)
        return 1
    except MemoryError:
        _report("out of memory. Try fewer slices, or a smaller image.")
        return 1
    except KeyboardInterrupt:
        print("recon-kit: interrupted.", file=sys.stderr)
        return 130


def _report(message: object) -> None:
    print(f"recon-kit: {message}", file=sys.stderr)


def _reconstruct(**options: Any) -> int:
    from recon_kit.from_file import reconstruct_file

    reconstruct_file(**options)
    return 0


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _reproduce(profile: str, only: list[str] | None, out: Path, scheduler: str | None) -> int:
    from recon_kit.study.reproduce import reproduce

    failures = reproduce(profile, only, out, scheduler)
    for failure in failures:
        _report(failure)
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

    _add_reconstruct(command("reconstruct", _reconstruct, "Reconstruct the scan in a file."))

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


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="k-space, a sinogram, or an image to denoise")
    add("-o", "--out", type=Path, required=True, help=f"ends in one of {' '.join(SUFFIXES)}")
    add("--method", default="auto", metavar="NAME", help=f"one of {', '.join(METHODS)}")
    add("--device", help="cuda, mps or cpu; default: the first that is present")
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}

    add = parser.add_argument_group("what the file does not say").add_argument
    add("--kind", choices=list(OPTIONS))
    add("--variable", metavar="NAME", help="one of several arrays, or of several DICOM series")
    add("--axes", metavar="ORDER", help="such as slices,coils,rows,cols or angles,bins")
    add("--shape", type=int, nargs=2, metavar="N", help="the image's rows and columns")
    add("--sigma", type=float, help="an image's noise; default: estimated")

    add = parser.add_argument_group("k-space").add_argument
    add("--mask", **file, help="default: all that is not zero")
    add("--sensitivities", **file, help="default: estimated by ESPIRiT")
    add("--trajectory", **file, help="for samples that are not on a grid")
    add("--centre", **switch, help="move the peak, or the image, from the corners to the middle")
    add("--real", **switch, help="the image has no phase")

    add = parser.add_argument_group("sinogram").add_argument
    add("--radon", **switch, help="it was made by skimage.transform.radon")
    add("--angles", **file, help="in radians; default: from -90 to 90 degrees, with both ends")
    add("--degrees", **file, help="the same, in degrees")
    add("--scale", type=float, help="counts per unit of line integral; default: 1000")
    add("--attenuation", **file, help="the share of pairs that get out, for each ray")
    add("--normalisation", **file, help="each ray's efficiency")
    add("--background", type=_number_or_file, metavar="N|FILE", help="expected stray counts")
    add("--psf", type=float, metavar="PIXELS", help="the blur's full width at half maximum")


if __name__ == "__main__":
    sys.exit(main())
