"""Run the notebooks through papermill."""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from unittest.mock import patch

import joblib
import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from recon_kit.atomic import atomic_path
from recon_kit.loading import shipped
from recon_kit.networks.pretrained import load_network
from recon_kit.report.collect import write_report
from recon_kit.report.kernel import Kernel
from recon_kit.study.runner import connect, local_workers


def notebook_folder() -> Path:
    return shipped("notebooks")


def reproduce(
    profile: str,
    only: Sequence[str] | None,
    out: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    **networks: Path,
) -> list[str]:
    """Write executed notebooks, tables and figures. Returns what failed.

    A failure does not stop the other notebooks, and those from earlier runs stay in the report.
    ``networks`` are paths of weights, for the notebooks that have parameters of those names.
    """
    sources = select_notebooks(only)
    folder = out / "notebooks"
    if folder.resolve() == notebook_folder().resolve():
        raise ValueError(f"A report in {out} would overwrite the labs. Choose another --out.")
    targets = {source: folder / source.relative_to(notebook_folder()) for source in sources}
    if not overwrite:
        check_replaces_nothing(out, targets.values())
    for path in networks.values():
        load_network(path)  # report a wrong file before any notebook runs
    if scheduler:
        connect(scheduler).close()  # report a wrong address before any notebook runs
    # The quick profile's small images keep only one core busy, so its notebooks run side by side.
    workers = min(local_workers(), len(sources)) if profile == "quick" else 1
    settings = {"RECON_KIT_FRAMES": "1"}  # for the book's sliders
    if scheduler:
        settings["RECON_KIT_SCHEDULER"] = scheduler
    if workers > 1:
        share = str(joblib.cpu_count() // workers)
        settings |= {"OMP_NUM_THREADS": share, "LOKY_MAX_CPU_COUNT": share}
    with patch.dict(os.environ, settings):  # the kernels inherit them
        # Threads are enough, since the work is done in the kernels.
        failures = joblib.Parallel(workers, backend="threading", batch_size=1)(
            joblib.delayed(run_notebook)(
                source, target, {"profile": profile, **_paths(source, networks)}
            )
            for source, target in targets.items()
        )
    write_report(executed_in(out), out)
    return [failure for failure in failures if failure]


def check_replaces_nothing(out: Path, targets: Iterable[Path] = ()) -> None:
    """A report may grow, and its pages follow its notebooks. All other files are someone's work."""
    for target in filter(Path.exists, targets):
        raise FileExistsError(f"{target} exists. Choose another folder, or pass --overwrite.")
    is_report = any("recon_kit" in nbformat.read(each, 4).metadata for each in executed_in(out))
    if not is_report:
        check_empty(out)


def check_empty(folder: Path) -> None:
    # Hidden files do not count, such as those of Git or of a run that was killed.
    files = (each for entry in folder.glob("[!.]*") for each in (entry, *entry.rglob("[!.]*")))
    if folder.is_file() or any(map(Path.is_file, files)):
        raise FileExistsError(
            f"{folder} holds files that could be replaced. Choose another folder, or pass"
            " --overwrite."
        )


def executed_in(out: Path) -> list[Path]:
    paths = (out / "notebooks" / s.relative_to(notebook_folder()) for s in select_notebooks(None))
    return [path for path in paths if path.exists()]


def select_lessons(only: Sequence[str] | None) -> list[Path]:
    return [source for source in select_notebooks(only) if source.parent == notebook_folder()]


def select_notebooks(only: Sequence[str] | None) -> list[Path]:
    """The labs, the guides and the papers' notebooks. A lab brings those that share its number."""
    lessons, papers = (
        sorted(notebook_folder().glob(f"{f}[0-9][0-9]_*.ipynb")) for f in ("", "papers/")
    )
    everything = [*lessons, *sorted(notebook_folder().glob("guides/*.ipynb")), *papers]
    chosen = set()
    for wanted in only or []:
        numbers = [s.name[:2] for s in lessons if wanted.zfill(2) in (s.name[:2], s.stem, s.name)]
        matches = {s for s in everything if s.name[:2] in numbers or wanted in (s.stem, s.name)}
        if not matches:
            names = ", ".join(source.stem for source in everything)
            raise ValueError(f"There is no notebook {wanted!r}. Choose from: {names}.")
        chosen |= matches
    return [source for source in everything if source in chosen or not only]


def _paths(source: Path, networks: dict[str, Path]) -> dict[str, str]:
    """The paths for which this notebook has a parameter."""
    known = papermill.inspect_notebook(_literal(source)) if networks else {}
    return {name: str(path.resolve()) for name, path in networks.items() if name in known}


def run_notebook(source: Path, target: Path, parameters: dict[str, str]) -> str | None:
    print(f"{source.stem} ...", flush=True)
    started = time.perf_counter()
    failure = _execute(source, target, parameters)
    seconds = time.perf_counter() - started
    print(f"{source.stem} {'FAILED' if failure else 'done'} in {seconds:.0f} s", flush=True)
    return failure


def _execute(source: Path, target: Path, parameters: dict[str, str]) -> str | None:
    failure = None
    with atomic_path(target) as scratch:
        try:
            papermill.execute_notebook(
                _literal(source),
                _literal(scratch),
                parameters,
                kernel_name="python3",
                kernel_manager_class=Kernel,
                extra_arguments=["--log-level=CRITICAL"],  # a normal shutdown can log an error
                progress_bar=False,
                stderr_file=sys.stderr,  # the runner's progress, and any warning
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
        for cell in notebook.cells:
            if cell.cell_type == "code":  # a progress bar means nothing afterwards
                cell.outputs = [each for each in cell.outputs if "\r" not in each.get("text", "")]
        notebook.metadata["recon_kit"] = {
            "format_version": 1,
            "profile": parameters["profile"],
            "failure": failure,
        }
        nbformat.write(notebook, scratch)
    return failure


def _literal(path: Path) -> str:
    """papermill takes a path as a format string."""
    return str(path).replace("{", "{{").replace("}", "}}")


def _cell(notebook: Path, count: int, source: str) -> str:
    first_line = source.strip().partition("\n")[0]
    return f"{notebook.name} failed in cell In [{count}], which begins `{first_line}`"
