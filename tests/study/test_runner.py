import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.networks.pretrained import save_network
from recon_kit.study import jobs, package_code, runner
from recon_kit.study.case import Case
from recon_kit.study.jobs import Job, content_of

METHODS = {"zeros": "zero-filled", "frame": {"method": "ddtf", "iterations": 2}}


def make_cases(image, count=2):
    mask = rk.radial_mask(image.shape, lines=12)
    return [Case(f"{n}", image, rk.simulate_mri(image, mask, 0.01, n)) for n in range(count)]


@pytest.fixture
def computed(monkeypatch):
    """The jobs that this process really computes."""
    seen = []
    monkeypatch.setattr(runner, "_workers_are_running", lambda: False)  # from an earlier test
    monkeypatch.setattr(runner, "compute", lambda *job: seen.append(job) or jobs.compute(*job))
    return seen


def test_results_are_reconstructs_and_come_back_whole_from_the_cache(head, computed):
    cases = make_cases(head)
    first, again = (runner.run_cases(cases, METHODS)["1", "frame"] for _ in range(2))
    assert len(computed) == 4 and first.history.equals(again.history) and again.method == "ddtf"
    direct = rk.reconstruct(cases[1].scan, "ddtf", iterations=2).image
    assert np.array_equal(first.image, direct) and np.array_equal(again.image, direct)
    assert again.history["psnr"][2] == rk.psnr(direct, head)


@pytest.mark.parametrize("keep", [0, 100, -100])
def test_a_damaged_entry_is_computed_again(head, computed, keep):
    runner.run_cases(make_cases(head), METHODS)
    entry = next(runner.cache_folder().glob("*.npz"))
    entry.write_bytes(entry.read_bytes()[:keep])
    runner.run_cases(make_cases(head), METHODS)
    assert len(computed) == 5 and rk.load_result(entry) is not None


def test_a_cache_that_cannot_be_written_costs_only_a_warning(head, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="RECON_KIT_CACHE"):
        assert len(runner.run_cases(make_cases(head), METHODS)) == 4


def keys(case, names=("zero-filled", "tv", "ddtf", "mwcnn", "ircnn", "pam", "pano")):
    return {name: content_of(Job(case, {"method": name})) for name in names}


def changed(before, after):
    return {name for name in before if before[name] != after[name]}


@pytest.mark.parametrize(
    ("module", "addition", "affected"),
    [
        ("methods.hybrid", "x = 1", {"ddtf", "mwcnn", "ircnn", "pam", "pano"}),
        ("papers.wu2024.baselines", "x = 1", {"pano", "ircnn"}),
        ("methods.baselines", "x = 1", {"zero-filled"}),
        (
            "physics.fourier",
            "x = 1",
            {"zero-filled", "tv", "ddtf", "mwcnn", "ircnn", "pam", "pano"},
        ),
        ("physics.fourier", "# a comment", set()),
        ("viz.images", "x = 1", set()),
        ("training.loop", "x = 1", set()),
    ],
)
def test_a_change_of_code_renames_what_it_affects(head, monkeypatch, module, addition, affected):
    case, name = make_cases(head)[0], f"recon_kit.{module}"
    before = keys(case)
    monkeypatch.setitem(package_code.SOURCES, name, f"{package_code.SOURCES[name]}\n{addition}\n")
    assert changed(before, keys(case)) == affected


def test_a_change_of_weights_data_or_settings_renames_what_it_affects(head, monkeypatch, tmp_path):
    case, other_noise = make_cases(head)
    before = keys(case)
    assert changed(before, keys(other_noise)) == set(before)
    assert changed(before, keys(case._replace(name="renamed"))) == set()
    assert content_of(Job(case, {"method": "pam", "level": 4})) != before["pam"]
    real = jobs._shipped_digest
    monkeypatch.setattr(jobs, "_shipped_digest", lambda name: real(name) + "!" * (name == "mwcnn"))
    assert changed(before, keys(case)) == {"mwcnn", "pam"}

    own, names = Job(case, {"method": "pam", "denoiser": tmp_path / "mine.safetensors"}), set()
    for seed in (0, 1):
        torch.manual_seed(seed)
        save_network(CompactMWCNN((4, 4, 4)), own.settings["denoiser"])
        names.add(content_of(own))
    assert len(names) == 2


def test_a_worker_with_other_code_is_refused(head):
    case = make_cases(head)[0]
    with pytest.raises(ValueError, match="other code or weights"):
        jobs.compute(Job(case, {"method": "tv"}), "the hash of another release")


def test_a_killed_run_keeps_its_finished_cases(head, tmp_path, computed, capsys):
    np.save(tmp_path / "head.npy", head)
    script = f"import runpy, sys; names = runpy.run_path({__file__!r});"
    script += "cases = names['make_cases'](names['np'].load(sys.argv[1]), 12);"
    script += "names['runner'].run_cases(cases, {'tv': 'tv'})"

    def finished():
        return len(list(runner.cache_folder().glob("[!.]*.npz")))

    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "head.npy"]) as process:
        while process.poll() is None and finished() < 2:
            time.sleep(0.005)
        process.kill()
    kept = finished()
    runner.run_cases(make_cases(head, 12), {"tv": "tv"})
    assert 2 <= kept < 12 and len(computed) == 12 - kept
    assert f"{kept}/12 cases" in capsys.readouterr().err


def alone(cases, method):
    return [rk.reconstruct(case.scan, **method).image for case in cases]


def test_worker_processes_give_the_same_results(head, monkeypatch):
    monkeypatch.setattr(runner, "WORTH_WORKERS", 0)
    cases = make_cases(head, 4)
    found = [result.image for result in runner.run_cases(cases, {"tv": "tv"}).values()]
    np.testing.assert_allclose(found, alone(cases, {"method": "tv"}), atol=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(head, monkeypatch, computed):
    distributed = pytest.importorskip("distributed")
    cases, method = make_cases(head, 12), {"method": "tv", "iterations": 300}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        workers = [subprocess.Popen(command) for _ in range(2)]
        unfinished, over = [], threading.Event()

        def kill_one_midway():
            while not over.wait(0.01):
                if (count := len(list(runner.cache_folder().glob("[!.]*.npz")))) >= 3:
                    os.kill(workers[0].pid, signal.SIGKILL)
                    return unfinished.append(12 - count)

        try:
            with runner.connect(address) as client:
                client.wait_for_workers(2, timeout=120)
            monkeypatch.setenv("RECON_KIT_SCHEDULER", address)
            threading.Thread(target=kill_one_midway).start()
            results = runner.run_cases(cases, {"tv": method})
        finally:
            over.set()
            for worker in workers:
                worker.kill()
                worker.wait()
    assert unfinished[0] > 0 and not computed
    np.testing.assert_allclose([r.image for r in results.values()], alone(cases, method), atol=1e-5)


def test_a_clusters_result_is_keyed_by_its_workers_arithmetic(head, monkeypatch, computed):
    distributed = pytest.importorskip("distributed")
    cases, method = make_cases(head, 1), {"zeros": "zero-filled"}
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster, monkeypatch.context() as patch:
        patch.setenv("RECON_KIT_SCHEDULER", cluster.scheduler_address)
        patch.setattr(jobs, "network_precision", lambda _: torch.float16)  # here, and not there
        with pytest.warns(UserWarning, match="Workers run the networks in torch.float32"):
            runner.run_cases(cases, method)
            patch.setattr(distributed.Client, "submit", None)  # a second run needs no worker
            runner.run_cases(cases, method)
        patch.delenv("RECON_KIT_SCHEDULER")
        runner.run_cases(cases, method)
        assert len(computed) == 1  # the worker's result is not taken for a float16 one,
    runner.run_cases(cases, method)
    assert len(computed) == 1  # but is for a float32 one


@pytest.mark.parametrize(
    "method, network, affected",
    [("unrolled", "mwcnn", {"crowded"}), ("auto", "pet-denoiser", {"even", "crowded"})],
)
def test_a_case_is_keyed_by_the_network_that_it_takes(head, monkeypatch, method, network, affected):
    angles = {"even": np.arange(48) * np.pi / 48, "crowded": np.linspace(0, 1, 48) ** 3 * np.pi}
    cases = [Case(name, head, rk.simulate_pet(head, angles=each)) for name, each in angles.items()]

    def case_keys():
        return {case.name: content_of(Job(case, {"method": method})) for case in cases}

    before, real = case_keys(), jobs._shipped_digest
    monkeypatch.setattr(jobs, "_shipped_digest", lambda name: real(name) + "!" * (name == network))
    assert changed(before, case_keys()) == affected


def test_a_default_argument_of_a_user_s_scan_is_part_of_its_key():
    def key(passes):
        return jobs.digest(type("Own", (), {"prox": lambda self, passes=passes: passes}))

    assert key(5) == key(5) != key(6)
