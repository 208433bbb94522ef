"""What a check says when it does not know the mistake, and what later cells then do."""

import numpy as np
import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from recon_kit.course import check, checking
from recon_kit.course.judges import Wrong, reach

TRUTH = np.random.default_rng(0).uniform(0.3, 0.7, (32, 32))
NOISE = np.random.default_rng(1).standard_normal((32, 32))


def feedback(noise, *hint, **options):
    """For an answer with so much noise. The start has 26 dB, and the target is 35."""
    with pytest.raises(Wrong) as fault:
        reach(35, TRUTH + noise * NOISE, TRUTH, TRUTH + 0.05 * NOISE, *hint, **options)
    return str(fault.value)


def test_a_score_below_the_start_is_a_bug_and_gets_no_advice_on_settings():
    worse, better = feedback(0.1, "more passes."), feedback(0.03, "more passes.")
    assert "look for a bug" in worse and "signs" in worse and "more passes" not in worse
    assert "bug" not in better and "more passes" in better


def test_a_repair_is_advised_only_if_it_reaches_the_target():
    useless = {"Too little.": lambda: TRUTH + 0.02 * NOISE, "Fails.": lambda: 1 / 0}
    said = feedback(0.03, repairs=useless, checklist=["A step."])
    assert "cannot tell why" in said and "A step." in said and "Too little" not in said
    assert feedback(0.03, repairs=useless | {"Enough.": lambda: TRUTH}).endswith("Enough.")


def test_an_interrupted_answer_is_replaced_by_ours(capsys):
    def endless(x, t):
        raise KeyboardInterrupt

    ours = check("soft threshold", endless)
    assert "interrupted" in capsys.readouterr().out
    assert ours(np.array([3.0]), 1) == 2


@pytest.fixture
def run_cell(capsys, monkeypatch):
    monkeypatch.setattr(checking, "_in_use", {})  # as in a new kernel
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))

    def run(source):
        shell.run_cell(source, store_history=True)
        return capsys.readouterr().out

    yield run
    shell.restore_sys_module_state()
    InteractiveShell.clear_instance()


def test_every_cell_that_depends_on_our_answer_says_so(run_cell):
    run_cell("from recon_kit.course import check\nsoft = check('soft threshold', ...)")
    for _ in range(2):
        assert run_cell("a = soft(3, 1) + soft(4, 1)").count("runs on our answer") == 1
    assert "uses results" in run_cell("b = 2 * a")
    assert "uses results" in run_cell("print(b)")
    assert run_cell("c = 1\ndef double(a): return 2 * a") == ""
    assert "post_run_cell" not in run_cell("this is not Python at all")
    run_cell("soft = check('soft threshold', lambda x, t: x - x.clip(-t, t))")
    assert run_cell("print(b)") == "10\n"
