"""The ``recon-kit`` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module

import torch

from recon_kit import __version__
from recon_kit.devices import NO_MEMORY, memory_advice

COMMANDS = ("reconstruct", "reproduce", "book", "labs", "mark", "train", "fetch")
# The messages of these errors explain the cause, so they are shown without a traceback.
EXPLAINED = (ValueError, TypeError, OSError, ImportError, FloatingPointError)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack × or a file name's accents
        sys.stdout.reconfigure(errors="replace")
    words = sys.argv[1:] if arguments is None else list(arguments)
    options = vars(_parser(words[:1]).parse_args(words))
    try:
        with warnings.catch_warnings(), memory_advice():
            report_once = cache(_report)  # The slices of a stack often give the same warning.
            warnings.showwarning = lambda message, *_, **__: report_once(f"warning: {message}")
            return options.pop("run")(**options)
    except (*EXPLAINED, torch.OutOfMemoryError) as error:
        _report(error)
        return 1
    except MemoryError as error:
        _report(error if "memory" in str(error) else NO_MEMORY)
        return 1
    except KeyboardInterrupt:
        print("recon-kit: interrupted.", file=sys.stderr)
        return 130


def _report(message: object) -> None:
    print(f"recon-kit: {message}", file=sys.stderr)


def _parser(first_word: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="recon-kit", description="Plug-and-play MRI and PET reconstruction."
    )
    parser.add_argument("--version", action="version", version=f"recon-kit {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in [word for word in first_word if word in COMMANDS] or COMMANDS:  # imports take time
        module = import_module(f"recon_kit.commands.{name}")
        summary = module.__doc__
        # An abbreviated flag that works today would break as soon as a longer one is added.
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=module.run)
        module.add_flags(subparser)
    return parser


if __name__ == "__main__":
    sys.exit(main())
