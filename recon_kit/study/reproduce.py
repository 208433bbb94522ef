"""Run the notebooks through papermill."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError

from recon_kit.io.atomic import atomic_path
from recon_kit.study.report import write_report


def notebook_folder() -> Path:
    """Inside the package when it came from a wheel; beside it in a clone."""
    package = Path(__file__).parents[1]
    return next(f for f in (package / "notebooks", package.parent / "notebooks") if f.is_dir())


def reproduce(profile: str, only: Sequence[str] | None, out: Path) -> list[str]:
    """Write executed notebooks, tables, figures and ``index.html``. Returns what failed.

    A failure does not stop the other notebooks, and those from earlier runs stay in the report.
    """
    sources = _select(only)
    folder = out / "notebooks"
    if folder.resolve() == notebook_folder().resolve():
        raise ValueError(f"A report in {out} would overwrite the lessons. Choose another --out.")
    failures = []
    for source in sources:
        print(f"{source.stem} ... ", end="", flush=True)
        started = time.perf_counter()
        failure = _execute(source, folder / source.name, profile)
        print(f"{'FAILED' if failure else 'done'} in {time.perf_counter() - started:.0f} s")
        failures += [failure] if failure else []
    executed = [folder / source.name for source in _select(None)]
    write_report([path for path in executed if path.exists()], out)
    return failures


def _select(only: Sequence[str] | None) -> list[Path]:
    sources = sorted(notebook_folder().glob("[0-9][0-9]_*.ipynb"))
    chosen = set()
    for wanted in only or []:
        matches = {s for s in sources if wanted.zfill(2) in (s.name[:2], s.stem, s.name)}
        if not matches:
            names = ", ".join(source.stem for source in sources)
            raise ValueError(f"There is no notebook {wanted!r}. Choose from: {names}.")
        chosen |= matches
    return sorted(chosen) or sources


class _ThisPython(AsyncKernelManager):
    """Ignores installed kernels, since "python3" may belong to another environment."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))


def _execute(source: Path, target: Path, profile: str) -> str | None:
    failure = None
    with atomic_path(target) as scratch:
        try:
            papermill.execute_notebook(
                source,
                scratch,
                {"profile": profile},
                kernel_name="python3",
                kernel_manager_class=_ThisPython,
                extra_arguments=["--log-level=ERROR"],
                progress_bar=False,
            )
        except papermill.PapermillExecutionError as error:
            failure = (
                f"{_cell(source, error.exec_count, error.source)}: {error.ename}: {error.evalue}"
            )
        except DeadKernelError:
            cells = [c for c in nbformat.read(scratch, 4).cells if c.get("execution_count")]
            where = (
                _cell(source, cells[-1].execution_count, cells[-1].source) if cells else source.name
            )
            failure = f"{where}: the kernel died here or in the next cell, perhaps out of memory."
        notebook = nbformat.read(scratch, 4)
        notebook.metadata["recon_kit"] = {
            "format_version": 1,
            "profile": profile,
            "failure": failure,
        }
        nbformat.write(notebook, scratch)
    return failure


def _cell(notebook: Path, count: int, source: str) -> str:
    first_line = source.strip().partition("\n")[0]
    return f"{notebook.name} failed in cell In [{count}], which begins `{first_line}`"
