"""Download data sets into the cache."""

from argparse import ArgumentParser

import data_fetch

ONLY_BY_NAME = ("bsds500", "siat-heads")  # large, and needed by no notebook


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    names = ", ".join(data_fetch.set_names())
    add(
        "sets",
        nargs="*",
        metavar="SET",
        help=f"of {names}; default: all but {', '.join(ONLY_BY_NAME)}",
    )


def run(sets: list[str]) -> int:
    for name in sets or [each for each in data_fetch.set_names() if each not in ONLY_BY_NAME]:
        print(f"{name}: {len(data_fetch.fetch(name))} files")
    print(f"They are in {data_fetch.cache_folder()}")
    return 0
