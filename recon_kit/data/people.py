"""The public sets that are split by person, so that no test person was seen in training."""

import re
from pathlib import Path

from data_fetch import fetch, files_of

# A pattern that finds the person in a file's path, and each split's people. Numbers are positions
# in the order of the people's names, counted from 1.
PEOPLE: dict[str, tuple[str, dict[str, range]]] = {
    "ixi-brain": (
        r"(\d+)\.png",
        {"training": range(1, 71), "validation": range(71, 81), "test": range(81, 101)},
    ),
    "sunnybrook-heart": (
        r"Part(\d/[A-Z-]+\d+)",
        {"training": range(1, 31), "validation": range(11, 16), "test": range(31, 46)},
    ),
    "ms-brain": (
        r"patient(\d+)",
        {"training": range(1, 5), "validation": range(6, 7), "test": range(5, 8, 2)},
    ),
    "prostatex-t2": (r"ProstateX-(\d+)", {"training": range(1, 3), "test": range(3, 4)}),
    "abdomen-t2": (r"(SCAN_\d+)", {"training": range(1, 2)}),
    "sarcoma-mr": (r"(STS_\d+)", {"training": range(1, 2)}),
}
# These hold volumes that are not MR images, and have their own readers in ``uptake``.
_VOLUMES = {
    "head-labels": (
        r"seg_(\d+)",
        {"training": range(1, 8), "validation": range(8, 9), "test": range(9, 11)},
    ),
    # The first person is left out, since ``body-pet`` has test slices of the same scan.
    "sarcoma-pet": (
        r"(STS_\d+)",
        {"training": range(2, 31), "validation": range(31, 36), "test": range(36, 44)},
    ),
}


def files_by_person(name: str, split: str) -> dict[str, list[Path]]:
    """The files of each person in a split of a set."""
    pattern, splits = (PEOPLE | _VOLUMES)[name]
    if split not in splits:
        raise ValueError(f"{name} has no {split} images, only: {', '.join(splits)}.")
    people: dict[str, list[Path]] = {}
    for file in files_of(name):
        people.setdefault(re.findall(pattern, file.as_posix())[-1], []).append(file)
    held_out = splits.get("validation", ()) if split == "training" else ()
    chosen = {
        person: people[person]
        for position, person in enumerate(sorted(people), start=1)
        if position in splits[split] and position not in held_out
    }
    fetch(name, only=[file for files in chosen.values() for file in files])
    return chosen
