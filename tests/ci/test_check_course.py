import runpy
from pathlib import Path

from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

SLOW = "import time\nend = time.process_time() + 0.4\nwhile time.process_time() < end: pass\n"


def test_cells_that_change_are_found_and_other_slow_cells_run_once(tmp_path):
    run_twice = runpy.run_path(Path(__file__).parents[2] / ".ci/check_course.py")["run_twice"]
    log = tmp_path / "log"
    changing = [f"{SLOW}print(first())", f"{SLOW}rows.append(1)\nprint(rows)", "print(random())"]
    sources = ["from random import random\nimages, rows = 'MRI', []\ndef first(): return images"]
    sources += [*changing, f"{SLOW}with open({str(log)!r}, 'a') as f: f.write('x')", "images = 0"]
    client = NotebookClient(new_notebook(cells=[new_code_cell(source) for source in sources]))
    with client.setup_kernel():
        assert run_twice(client) == changing[::-1]
    assert log.read_text() == "x"
