"""Our answer in place of the student's, with a note in every cell that depends on it."""

import ast
from collections.abc import Callable
from typing import Any

from IPython import get_ipython

_in_use: dict[str, "Ours"] = {}


class Ours:
    """Calls our ``function``, and says so once in each cell that calls it or uses its results."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function, self.noted = name, function, False
        self.results: set[str] = set()  # the variables set by cells that depend on this answer

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self.note("runs on")
        return self.function(*arguments, **options)

    def note(self, relation: str) -> None:
        if not self.noted:
            print(f'Note: this cell {relation} our answer to "{self.name}". Yours has not passed.')
        self.noted = True


def stand_in(name: str, function: Callable[..., Any] | None) -> Ours | None:
    """Use ``function`` for the exercise from now on, or with None, stop using ours."""
    _in_use.pop(name, None)
    if function is None:
        return None
    if shell := get_ipython():
        shell.events.register("pre_run_cell", _before_cell)  # registering twice has no effect
        shell.events.register("post_run_cell", _after_cell)
    _in_use[name] = Ours(name, function)
    return _in_use[name]


def _before_cell(_cell: Any) -> None:
    for ours in _in_use.values():
        ours.noted = False


def _after_cell(outcome: Any) -> None:
    try:
        nodes = list(ast.walk(ast.parse(get_ipython().transform_cell(outcome.info.raw_cell))))
    except (SyntaxError, AttributeError):  # the cell did not run, or was cancelled
        return
    names = [node for node in nodes if isinstance(node, ast.Name)]
    written = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = {name.id for name in names} - written - arguments
    for ours in _in_use.values():
        if read & ours.results:
            ours.note("uses results that came from")
        if ours.noted:
            ours.results |= written
