"""Derive the copies to hand out from the master notebooks, and recognise them when handed in."""

import copy
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell

from recon_kit.course.exercises import EXERCISES
from recon_kit.loading import shipped
from recon_kit.report.reproduce import notebook_folder, select_lessons

SOLUTION = re.compile(
    r"^( *)# BEGIN SOLUTION\n(.*?)^ *# END SOLUTION$\n?", re.MULTILINE | re.DOTALL
)
ID_CELL = (
    '# Write your student id between the quotes. Your marks are recorded under it.\nstudent_id = ""'
)
SETTING = re.compile(r"^(student_id|package) *=.*", re.MULTILINE)
CHECK = re.compile(r'check\("(.+?)", (\w+)\)')
PROJECT_EXERCISE = "beats the baseline"
CELLS_TO_COPY = "guides/cells_to_copy.ipynb"
ABOUT_CELLS = """# Cells to copy

Each cell is a whole method for your own work, and needs no other cell. Its docstring gives the
arguments and the limits, and its last lines call it on an example. The labs derive these methods,
so do a lab's exercises before you read its cell."""


class Lab:
    """What marking must know of a lab or a project."""

    def __init__(self, master: Path) -> None:
        self.stem, notebook = master.stem, nbformat.read(master, 4)
        self.name = self.stem[:2] if self.stem[0].isdigit() else self.stem
        exercises = [cell.source for cell in tagged(notebook.cells, "exercise")]
        self.variables = dict(map(answer_of, exercises)) or {PROJECT_EXERCISE: "my_method"}
        self.handed_out = derive(notebook, solutions=False).cells

    def exercises_in(self, source: str) -> list[str]:
        """Those of this lab's exercises that a cell checks."""
        checked = re.findall(r"""(?m)^[^#\n]*\bcheck\(\s*["'](.+?)["']""", source)
        return [name for name in self.variables if name in checked]

    def likeness(self, file_name: str, cells: Sequence[Any]) -> tuple[int, bool]:
        """How many of this lab's checks a notebook calls, and whether it is named like the lab."""
        code = "\n".join(_code(cells))
        is_scored = f'score_project("{self.name.removeprefix("project_")}"' in code
        is_named = self.stem in file_name or file_name.startswith(f"{self.name}_")
        return len(self.exercises_in(code)) + is_scored, is_named

    def is_untouched(self, cells: Sequence[Any]) -> bool:
        """Whether the code is as handed out, but for the id and the package to install."""
        found, ours = (SETTING.sub("", "\n".join(_code(each))) for each in (cells, self.handed_out))
        return found == ours

    def is_answered_in_text(self, exercise: str, cells: Sequence[Any]) -> bool:
        ours = {cell.source for cell in self.handed_out if cell.cell_type != "code"}
        texts = {cell.source for cell in cells if cell.cell_type != "code"} - ours
        definition = rf"\b(def|class) {self.variables[exercise]}\b"
        return any(exercise in self.exercises_in(t) or re.search(definition, t) for t in texts)


def all_labs() -> list[Lab]:
    return [Lab(master) for master in (*select_lessons(None), *masters_in("projects"))]


def student_id(cells: Sequence[Any]) -> str:
    """The id is read and not run, so it counts also without quotes or in a Markdown cell."""
    text = "\n".join(cell.source for cell in cells)
    written = re.findall(r"(?m)^ *student_id *=(.*?)(?: #.*)?$", text)
    return next(filter(None, (each.strip(" \t\r;\"'“”„‘’") for each in written)), "")


def former_exercises(cells: Sequence[Any]) -> dict[str, str]:
    """A copy that asks for no id is an older lab, whose own cells say which exercises it has."""
    if any("student_id" in cell.source for cell in cells):
        return {}
    checks = (check for cell in tagged(cells, "exercise") for check in CHECK.findall(cell.source))
    return {name: variable for name, variable in checks if name in EXERCISES}


def write_labs(
    folder: Path, solutions: bool = False, package: str = "", with_cells_to_copy: bool = True
) -> dict[Path, bool]:
    """Whether each file was written. A file that exists may hold someone's work, and stays."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the labs.")
    labs = {master.stem: nbformat.read(master, 4) for master in select_lessons(None)}
    notebooks = {CELLS_TO_COPY: _cells_to_copy(list(labs.values()))} if with_cells_to_copy else {}
    notebooks |= {f"{stem}{'_solutions' * solutions}.ipynb": lab for stem, lab in labs.items()}
    for master in (*masters_in("projects"), *masters_in("guides")):
        notebooks[f"{master.parent.name}/{master.name}"] = nbformat.read(master, 4)
    texts = {}
    for name, notebook in sorted(notebooks.items()):
        derive(notebook, solutions, package, is_marked=not name.startswith("guides/"))
        texts[name] = nbformat.writes(notebook) + "\n"
    texts["glossary.md"] = _without_links((shipped("docs") / "glossary.md").read_text("utf-8"))
    return {folder / name: _create(folder / name, text) for name, text in texts.items()}


def _cells_to_copy(labs: Sequence[Any]) -> Any:
    notebook = copy.deepcopy(labs[0])
    notebook.cells = [new_markdown_cell(ABOUT_CELLS), *tagged(notebook.cells, "install")]
    for lab in labs:
        if cells := [new_code_cell(cell.source) for cell in tagged(lab.cells, "copy")]:
            title = lab.cells[0].source.partition("\n")[0].removeprefix("# ")
            notebook.cells += [new_markdown_cell(f"## From lab {title}"), *cells]
    return notebook


def masters_in(folder: str) -> list[Path]:
    return sorted(notebook_folder().glob(f"{folder}/*.ipynb"))


def tagged(cells: Sequence[Any], tag: str) -> list[Any]:
    return [cell for cell in cells if tag in cell.metadata.get("tags", [])]


def derive(notebook: Any, solutions: bool, package: str = "", is_marked: bool = True) -> Any:
    """Change a master ``notebook`` into a copy to hand out."""
    for cell in tagged(notebook.cells, "install"):
        cell.source = cell.source.replace('package = ""', f"package = {package!r}")
    for cell in tagged(notebook.cells, "exercise"):
        cell.source = (solved if solutions else blanked)(cell.source)
    if not solutions:
        for cell in tagged(notebook.cells, "answers"):
            notebook.cells.remove(cell)
        for cell in tagged(notebook.cells, "solution"):
            cell.source = "# The instructor's copy and the book with solutions have this cell.\n"
        for cell in tagged(notebook.cells, "copy"):
            cell.source = f"# This cell is in {CELLS_TO_COPY}, unless your lecturer withholds it.\n"
    if is_marked:
        notebook.cells.insert(0, new_code_cell(ID_CELL, id="student-id"))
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
    (found,) = CHECK.findall(source)
    return found


def _code(cells: Sequence[Any]) -> list[str]:
    return [cell.source for cell in cells if cell.cell_type == "code"]


def _without_links(page: str) -> str:
    """The handout lacks the other pages of the manual, so links to them become plain text."""
    return re.sub(r"\[([^\]\n]*)\]\((?!https?:|#)[^)\s]+\)", r"\1", page)


def _create(path: Path, text: str) -> bool:
    path.parent.mkdir(parents=True, exist_ok=True)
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
