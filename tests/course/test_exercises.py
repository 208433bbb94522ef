from importlib import import_module
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from torch import nn

import recon_kit as rk
from recon_kit import parts
from recon_kit.course import check, checking
from recon_kit.course.checking import EXERCISES, verdict
from recon_kit.course.labs import answer_of, derive
from recon_kit.report.reproduce import select_lessons

BANK_FILES = sorted(Path(__file__).parent.glob("banks/lab*.py"))
BANKS = [vars(import_module(f".banks.{path.stem}", __package__)) for path in BANK_FILES]
WRONG, RIGHT = ([row for bank in BANKS for row in bank[name]] for name in ("WRONG", "RIGHT"))
HELPER_CELLS = ("shifts = ", "def fourier(image):")


def exercise_cells(labs, solutions):
    """name → (the cell, the lab's code that defines helpers for it)."""
    found = {}
    for path in labs:
        cells = derive(nbformat.read(path, 4), solutions).cells
        helpers = [cell.source for cell in cells if cell.source.startswith(HELPER_CELLS)]
        for cell in cells:
            if "exercise" in cell.metadata.get("tags", []):
                found[answer_of(cell.source)[0]] = cell.source, helpers
    return found


# An exercise that today's labs have dropped keeps its judge, and is tested on the released lab.
RELEASED = sorted(Path(__file__).parents[1].glob("promises/*/notebooks/*.ipynb"))
LABS = [*RELEASED, *select_lessons(None)]
SOLVED, BLANK = exercise_cells(LABS, True), exercise_cells(LABS, False)


def run(source, helpers):
    verdicts = []
    names = {"np": np, "rk": rk, "parts": parts, "nn": nn, "DWT": parts.DWT, "IWT": parts.IWT}
    names |= {"torch": torch, "head": rk.example_image()}
    names["check"] = lambda *given: verdicts.append(verdict(*given))
    for code in (*helpers, source):
        exec(code, names)
    return verdicts[0][:2]


def test_the_labs_use_every_exercise():
    assert SOLVED.keys() == EXERCISES.keys()


@pytest.mark.parametrize("name", EXERCISES)
def test_the_solution_passes_and_the_blank_fails(name):
    passed, message = run(*SOLVED[name])
    assert passed, message
    passed, message = run(*BLANK[name])
    assert not passed and "Not done yet" in message


@pytest.mark.parametrize(("name", "answer", "advice"), WRONG, ids=[row[0] for row in WRONG])
def test_a_wrong_answer_fails_with_the_right_advice(name, answer, advice):
    """Advice of None marks a mistake that we cannot name: then only a symptom may be given."""
    passed, message, _ = verdict(name, answer)
    symptoms = (
        "differs by",
        "your error is",
        "On a test input",
        "Hint: ",
        "NaN",
        "cannot tell why",
    )
    assert not passed and any(words in message for words in ([advice] if advice else symptoms))


def test_most_mistakes_are_named():
    assert np.mean([advice is not None for *_, advice in WRONG]) >= 0.8


@pytest.mark.parametrize(("name", "answer"), RIGHT, ids=[row[0] for row in RIGHT])
def test_another_right_answer_passes(name, answer):
    passed, message, _ = verdict(name, answer)
    assert passed, message


def test_a_wrong_answer_is_shown_beside_ours_which_then_says_that_it_runs(capsys):
    ours = check("soft threshold", lambda x, t: x + 100)
    said = capsys.readouterr().out
    assert "✗" in said and "yours:" in said and "right:" in said and "use our answer" in said
    assert ours(np.array([0.1, 2]), 1).tolist() == [0, 1]
    assert 'runs on our answer to "soft threshold"' in capsys.readouterr().out
    assert not verdict("soft threshold", ours).passed


def test_a_wrong_image_is_drawn_beside_the_truth(monkeypatch):
    drawn = []
    monkeypatch.setattr(checking, "display", drawn.append)
    check("own rician", lambda magnitude, _: magnitude / 2)
    assert "yours, truth" in drawn[0].alt
