"""``check``: judge an answer, say what is wrong with it, and let the lab go on."""

import linecache
import traceback
from typing import Any

from recon_kit.course import evidence, foundations, joining, learning, own_data, solving
from recon_kit.course.judges import Wrong

LABS = (foundations, solving, evidence, joining, learning, own_data)
EXERCISES = {name: each for labs in LABS for name, each in labs.EXERCISES.items()}


def check(name: str, answer: Any) -> Any:
    """Print a verdict. Returns ``answer`` if it is right, else ours, so that later cells run."""
    passed, message = verdict(name, answer)
    print(message)
    return answer if passed else EXERCISES[name].fallback


def verdict(name: str, answer: Any) -> tuple[bool, str]:
    if name not in EXERCISES:
        raise ValueError(f"There is no exercise {name!r}. Leave the name in check(...) as it was.")
    try:
        if answer is ... or answer is None:
            raise NotImplementedError
        return True, f"✓ Correct. {EXERCISES[name].judge(answer)}".strip()
    except NotImplementedError:
        return False, "… Not done yet. The cells below will run all the same."
    except Wrong as fault:
        return False, f"✗ {fault}"
    except Exception as error:
        return (
            False,
            f"✗ Your code stopped with {type(error).__name__}: {error}{_line(error, answer)}",
        )


def _line(error: Exception, answer: Any) -> str:
    """The last line of the student's own cell that the error passed through."""
    file = getattr(getattr(answer, "__code__", None), "co_filename", None)
    own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    line = linecache.getline(own[-1].filename, own[-1].lineno or 0).strip() if own else ""
    return f"\n  in the line: {line}" if line else ""
