"""Every exercise's judge, in a file for each lab."""

from importlib import import_module

from recon_kit.course.judges import Exercise

EXERCISES: dict[str, Exercise] = {}
for _number in range(14):
    EXERCISES |= import_module(f"{__name__}.lab{_number:02}").EXERCISES
