"""Runs in a lab's kernel before its first cell, and finds the cells that are worth running again.

Running every cell twice would double the time. A cell can give another output only if a variable
that it reads has changed since, or if it draws random numbers without a seed. So those cells run
again, and so does every cell that is quick.
"""

import dis
import re
import time
from collections.abc import Iterator
from types import CodeType, FunctionType

import joblib
from IPython import get_ipython

QUICK = 0.3  # seconds
UNSEEDED = r"default_rng\(\)|np\.random\.(?!default_rng)|torch\.rand|torch\.nn|\bnn\."
shell, cells = get_ipython(), []


def names_read(code: CodeType, written: set[str]) -> Iterator[str]:
    """The global names that ``code`` reads before it writes them."""
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            written.add(step.argval)
        elif step.opname in ("LOAD_NAME", "LOAD_GLOBAL") and step.argval not in written:
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from names_read(step.argval, set(written))


def fingerprint(name: str) -> object:
    value = shell.user_ns.get(name)
    try:
        return id(value) if isinstance(value, FunctionType | type) else joblib.hash(value)
    except Exception:  # it cannot be pickled, as a module cannot
        return id(value)


def inputs(source: str) -> dict[str, object]:
    """What a cell reads, itself or through the notebook's functions."""
    found = {}
    waiting = list(names_read(compile(shell.transform_cell(source), "cell", "exec"), set()))
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name], value = fingerprint(name), shell.user_ns.get(name)
            if isinstance(value, FunctionType) and value.__globals__ is shell.user_ns:
                waiting += names_read(value.__code__, set())
    return found


def before(info) -> None:
    cells.append({"source": info.raw_cell, "inputs": inputs(info.raw_cell)})
    cells[-1]["started"] = time.process_time()


def after(_result) -> None:
    if cells:
        cells[-1]["seconds"] = time.process_time() - cells[-1]["started"]


def worth_running_again() -> list[str]:
    shell.events.unregister("pre_run_cell", before)
    return [
        cell["source"]
        for cell in cells[:-1]
        if cell["seconds"] < QUICK
        or (re.search(UNSEEDED, cell["source"]) and "seed(" not in cell["source"])
        or any(fingerprint(name) != was for name, was in cell["inputs"].items())
    ]


shell.events.register("pre_run_cell", before)
shell.events.register("post_run_cell", after)
