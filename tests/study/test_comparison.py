import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter

import recon_kit as rk
from recon_kit import study
from recon_kit.study import runner
from recon_kit.study.benchmark import BENCHMARKS, benchmark_of
from recon_kit.study.withheld import withhold

AWKWARD = "[50%] a_b & <i>{c}</i> #1 ~^\\ $x$ λ=2×ℓ₁"


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(runner, "local_workers", lambda: 1)


def smoothed(scan, width=1.0):
    return gaussian_filter(scan.initial(), width)


def noisy_cases(head, seeds):
    full = np.ones(head.shape)
    return [study.Case(f"{n}", head, rk.simulate_mri(head, full, 0.15, n)) for n in seeds]


def test_tune_finds_what_a_fine_grid_finds(head):
    cases = noisy_cases(head, [0])
    best = study.tune(smoothed, {"width": (0.05, 20.0)}, on=cases, trials=12)
    grid = max(rk.psnr(smoothed(cases[0].scan, w), head) for w in np.geomspace(0.05, 20, 200))
    assert len(best.trials) == 12 and best.trials["psnr"].max() > grid - 0.02
    assert rk.psnr(smoothed(cases[0].scan, **best), head) == best.trials["psnr"].max()


def test_tune_searches_numbers_integers_and_choices_and_survives_divergence(head):
    def method(scan, a, n, kind):
        if a > 0.9:
            raise FloatingPointError
        return head + 0.01 * (0.1 + abs(a - 0.3) + abs(n - 7) / 10 + (kind != "right"))

    ranges = {"a": (0, 1), "n": (1, 9), "kind": ["wrong", "right"]}
    best = study.tune(method, ranges, on=noisy_cases(head, [1]), trials=40)
    assert (best["n"], best["kind"]) == (7, "right") and best["a"] == pytest.approx(0.3, abs=0.1)
    assert len(best.trials) == 40 and not best.trials.duplicated([*ranges]).any()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_tune_sees_no_test_case_and_compare_sees_only_those(name):
    seen = []

    def method(scan, width=1):
        seen.append(scan.data.tobytes())
        return smoothed(scan, width)

    study.tune(method, {"width": (0.3, 2.0)}, on=name, profile="quick", trials=2)
    in_tuning, seen[:] = set(seen), []
    table = study.compare({"mine": method}, on=name, profile="quick", baselines=False)
    assert in_tuning and seen and not in_tuning & set(seen) and "stand-ins" in repr(table)


@pytest.mark.parametrize("name", ["wu2024-mri", "wu2024-pet", "ding2020", "liu2018"])
def test_a_recorded_baseline_is_what_its_method_gives_today(public_data, name):
    benchmark = benchmark_of(name, "paper")
    label, method = next(iter(benchmark.baselines.items()))
    cases = [case for group in benchmark.cases("paper", "test").values() for case in group]
    recorded = benchmark.recorded().set_index(["image", "method"])
    assert {(case.name, benchmark.reference) for case in cases} <= set(recorded.index)
    found = benchmark.score(
        study.run_cases(cases[-1:], {label: method}).popitem()[1].image, cases[-1]
    )
    for metric, value in found.items():
        assert value == pytest.approx(recorded.loc[(cases[-1].name, label), metric], abs=0.01)


def test_the_interval_is_the_paired_t_interval(head):
    table = study.compare(
        {"raw": "zero-filled", "mine": smoothed}, on=noisy_cases(head, range(10, 15))
    )
    by_method = table.scores.groupby("method")["psnr"]
    expected = stats.ttest_rel(*map(by_method.get_group, ("mine", "raw"))).confidence_interval()
    mine = table.summary.set_index("method").loc["mine"]
    assert (mine["low"], mine["high"]) == pytest.approx(tuple(expected)) and mine["seconds"] > 0


def test_comparing_on_the_cases_that_were_tuned_on_is_labelled(head):
    cases = noisy_cases(head, [20])
    study.tune(smoothed, {"width": (0.5, 2.0)}, on=cases, trials=2)
    with pytest.warns(UserWarning, match="tuned on these same cases"):
        assert "tuned on these same" in study.compare({"mine": smoothed}, on=cases).to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_labels_stay_text(head, tmp_path):
    methods = {AWKWARD: smoothed, "raw": "zero-filled"}
    table = study.compare(methods, on=noisy_cases(head, [30, 31]))
    latex = table.to_latex(tmp_path / "table.tex", caption=AWKWARD)
    best, other = (f"{value:.2f}" for value in table.summary["psnr"])
    assert rf"\textbf{{{best}}}" in latex and rf"\textbf{{{other}}}" not in latex
    assert "<i>" not in table._repr_html_() and f"<b>{best}</b>" in table._repr_html_()
    table.figure(tmp_path / "figure.pdf")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{table}"
        r"\includegraphics[width=\textwidth]{figure}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-800:]


def spokes(image):
    k = np.linspace(-0.5, 0.49, 96)[:, None] * np.exp(1j * np.arange(40) * np.pi / 40)
    points = np.stack([k.real, k.imag], -1)
    samples = rk.NonCartesianScan(np.ones(k.shape), points, image.shape).forward(image)
    return rk.NonCartesianScan(samples, points, image.shape)


@pytest.mark.parametrize("kind", ["one coil", "coils", "spokes", "pet"])
def test_withheld_data_rank_methods_as_the_truth_does(head, kind):
    mask = rk.cartesian_mask(head.shape, 2, centre=0.25)
    scan = {
        "one coil": lambda: rk.simulate_mri(head, mask, 0.005),
        "coils": lambda: rk.MRIScan(rk.simulate_mri(head, mask, 0.005, coils=4).data),
        "spokes": lambda: spokes(head),
        "pet": lambda: rk.simulate_pet(head, counts=1e6, background=3),
    }[kind]()
    methods = {"blurred": partial(smoothed, width=2), "tv": "tv"}
    table = study.compare(methods, on=[scan])
    assert table.summary["difference"].iloc[1] < 0 and table.figure().png()
    rest, score = withhold(scan)
    assert np.abs(rest.data).sum() < 0.995 * np.abs(scan.data).sum()
    if kind == "pet":  # the true image has a deviance of about 1 for each ray
        assert score(head)["withheld deviance"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: study.compare({"a": "tv"}, on="wu"), "Unknown benchmark 'wu'.*wu2024-pet"),
        (lambda c: study.compare({"a": "tv"}, on=c, reference="b"), "reference 'b'"),
        (lambda c: study.compare({"a": "tv"}, on=c + c), "different name"),
        (lambda c: study.compare({"a": "tv"}, on=[*c, c[0].scan]), "different ways"),
        (lambda c: study.compare({"a": "tv"}, on=[c[0].truth]), "Item 1 is a ndarray"),
        (lambda c: study.compare(["tv"], on=c), "by label"),
        (lambda c: study.tune("tv", {"weight": (1, 0.1)}, on=c), "range of weight"),
        (lambda c: study.tune("tv", {"weight": ("a", "b")}, on=c), "range of weight"),
        (lambda c: study.tune("tv", {"wait": (0.1, 1)}, on=c), "no option 'wait'"),
        (lambda c: study.tune("tv", {"weight": (0.1, 1)}, on={"test": c}), "no 'validation'"),
    ],
)
def test_bad_input_names_the_cause(head, call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(noisy_cases(head, [40]))
