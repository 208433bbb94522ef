"""Every exercise's judge, in a file for each lab."""

from importlib import import_module
from pkgutil import iter_modules

from recon_kit.course.judges import Exercise

EXERCISES: dict[str, Exercise] = {}
for _lab in iter_modules(__path__):
    EXERCISES |= import_module(f"{__name__}.{_lab.name}").EXERCISES
