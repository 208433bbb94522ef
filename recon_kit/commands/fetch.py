"""Download data sets into the cache."""

from argparse import ArgumentParser

import data_fetch


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sets",
        nargs="*",
        metavar="SET",
        help=f"default: all of {', '.join(data_fetch.set_names())}",
    )


def run(sets: list[str]) -> int:
    for name in sets or data_fetch.set_names():
        print(f"{name}: {len(data_fetch.fetch(name))} files")
    print(f"They are in {data_fetch.cache_folder()}")
    return 0
