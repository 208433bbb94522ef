"""Derive the students' and the instructor's copies from the master notebooks."""

import re
from pathlib import Path
from typing import Any

import nbformat

from recon_kit.loading import shipped
from recon_kit.report.reproduce import notebook_folder, select_lessons

SOLUTION = re.compile(
    r"^( *)# BEGIN SOLUTION\n(.*?)^ *# END SOLUTION$\n?", re.MULTILINE | re.DOTALL
)


def write_labs(folder: Path, solutions: bool = False, package: str = "") -> dict[Path, bool]:
    """Whether each lab was written. A file that exists may hold someone's work, and stays."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the labs.")
    (folder / "projects").mkdir(parents=True, exist_ok=True)
    suffix = "_solutions" if solutions else ""
    copies = {lab: folder / f"{lab.stem}{suffix}.ipynb" for lab in select_lessons(None)}
    copies |= {starter: folder / "projects" / starter.name for starter in project_starters()}
    written = {}
    for master, path in copies.items():
        text = nbformat.writes(derive(nbformat.read(master, 4), solutions, package)) + "\n"
        written[path] = _create(path, text)
    glossary = (shipped("docs") / "glossary.md").read_text("utf-8")
    written[folder / "glossary.md"] = _create(folder / "glossary.md", _without_links(glossary))
    return written


def project_starters() -> list[Path]:
    return sorted(notebook_folder().glob("projects/*.ipynb"))


def derive(notebook: Any, solutions: bool, package: str = "") -> Any:
    """Change a master ``notebook`` into a copy to hand out."""
    if not solutions:
        notebook.cells = [c for c in notebook.cells if "answers" not in c.metadata.get("tags", [])]
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "install" in tags:
            cell.source = cell.source.replace('package = ""', f"package = {package!r}")
        elif "solution" in tags and not solutions:
            cell.source = "# The instructor's copy and the book with solutions have this cell.\n"
        elif "exercise" in tags:
            cell.source = (solved if solutions else blanked)(cell.source)
    return notebook


def solved(source: str) -> str:
    return SOLUTION.sub(r"\2", source)


def blanked(source: str) -> str:
    return SOLUTION.sub(_blank, source)


def _blank(solution: re.Match[str]) -> str:
    indent, body = solution.groups()
    if indent:
        return f"{indent}raise NotImplementedError  # replace this line with your code\n"
    name = answer_of(solution.string)[1]
    if kind := re.search(rf"(class|def) {name}\(", body):
        return f"{name} = ...  # replace this line with your own `{kind[1]} {name}`\n\n"
    return f"{name} = ...  # replace the dots with your answer\n"


def answer_of(source: str) -> tuple[str, str]:
    """An exercise's name, and that of the variable that holds its answer."""
    (found,) = re.findall(r'check\("(.+?)", (\w+)\)', source)
    return found


def _without_links(page: str) -> str:
    """The handout lacks the other pages of the manual, so links to them become plain text."""
    return re.sub(r"\[([^\]\n]*)\]\((?!https?:|#)[^)\s]+\)", r"\1", page)


def _create(path: Path, text: str) -> bool:
    try:
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(text)
    except BaseException:
        path.unlink()  # half a notebook would be kept next time
        raise
    return True
