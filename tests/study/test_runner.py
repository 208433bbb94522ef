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
from recon_kit.study import cache, runner
from recon_kit.study.benchmark import Case

METHODS = {"zeros": "zero-filled", "frame": {"method": "ddtf", "iterations": 2}}


def make_cases(image, count=2):
    mask = rk.radial_mask(image.shape, lines=12)
    return [Case(f"{n}", image, rk.simulate_mri(image, mask, 0.01, n)) for n in range(count)]


@pytest.fixture
def computed(monkeypatch):
    """The jobs that this process really computes."""
    seen, compute = [], runner.compute
    monkeypatch.setattr(runner, "_workers_are_running", lambda: False)  # from an earlier test
    monkeypatch.setattr(runner, "compute", lambda job: seen.append(job) or compute(job))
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
    entry = next(cache.cache_folder().glob("*.npz"))
    entry.write_bytes(entry.read_bytes()[:keep])
    runner.run_cases(make_cases(head), METHODS)
    assert len(computed) == 5 and rk.load_result(entry) is not None


def test_a_cache_that_cannot_be_written_costs_only_a_warning(head, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    with pytest.warns(UserWarning, match="RECON_KIT_CACHE"):
        assert len(runner.run_cases(make_cases(head), METHODS)) == 4


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@pytest.mark.parametrize("kind", ["coils", "pet"])
def test_no_method_changes_a_scan_or_a_setting_that_another_will_see(head, kind):
    scan = rk.simulate_pet(head) if kind == "pet" else rk.simulate_mri(head, head >= 0, coils=2)
    before, start = (scan.data.copy(), scan.initial(), scan.forward(head)), head.copy()

    def in_place(scan, start):
        torch.from_numpy(scan.data).zero_()
        if kind == "coils":
            scan.given_maps[:] = 0
            scan.operator.maps.zero_()
        start[:] = 0
        return start

    runner.run_cases([Case("", head, scan)], {"": {"method": in_place, "start": start}})
    assert all(map(np.array_equal, before, (scan.data, scan.initial(), scan.forward(head))))
    assert np.array_equal(start, head)


def test_a_module_as_a_method_is_evaluated_and_left_in_its_mode(head):
    class Network(torch.nn.Dropout):
        def forward(self, scan):
            return super().forward(torch.ones(1, 1, *scan.shape, requires_grad=True))

    results = runner.run_cases(make_cases(head), {"": (network := Network())})
    assert (results["0", ""].image == 1).all() and network.training


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda scan: None, "returned nothing"),
        (lambda scan: scan.initial()[1:], "returned shape"),
        (lambda scan: scan.initial() * np.nan, "NaN"),
        (3, "A method is a name"),
    ],
)
def test_a_bad_method_names_its_fault(head, method, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        runner.run_cases(make_cases(head), {"mine": method})


def test_a_killed_run_keeps_its_finished_cases(head, tmp_path, computed, capsys):
    np.save(tmp_path / "head.npy", head)
    script = f"import runpy, sys; names = runpy.run_path({__file__!r});"
    script += "cases = names['make_cases'](names['np'].load(sys.argv[1]), 12);"
    script += "names['runner'].run_cases(cases, {'tv': 'tv'})"

    def finished():
        return len(list(cache.cache_folder().glob("[!.]*.npz")))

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


def test_workers_follow_the_caller_to_another_folder(head, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "WORTH_WORKERS", 0)
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    cases, method = make_cases(head), {"method": "mwcnn", "denoiser": "w", "iterations": 2}
    for bias in (0, 1):
        (folder := tmp_path / str(bias)).mkdir()
        monkeypatch.chdir(folder)
        network = CompactMWCNN((4, 4, 4))
        torch.nn.init.constant_(network.tail.bias, bias)
        save_network(network, "w")
        found = [result.image for result in runner.run_cases(cases, {"": method}).values()]
        np.testing.assert_allclose(found, alone(cases, method), atol=1e-5)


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
                if (count := len(list(cache.cache_folder().glob("[!.]*.npz")))) >= 3:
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
        patch.setattr(cache, "network_precision", lambda _: torch.float16)  # here, and not there
        with pytest.warns(UserWarning, match="Workers run the networks in torch.float32"):
            runner.run_cases(cases, method)
            patch.setattr(distributed.Client, "submit", None)  # a second run needs no worker
            runner.run_cases(cases, method)
        patch.delenv("RECON_KIT_SCHEDULER")
        runner.run_cases(cases, method)
        assert len(computed) == 1  # the worker's result is not taken for a float16 one,
    runner.run_cases(cases, method)
    assert len(computed) == 1  # but is for a float32 one


def test_a_worker_with_other_code_is_refused(head, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        monkeypatch.setenv("RECON_KIT_SCHEDULER", cluster.scheduler_address)
        monkeypatch.setattr(cache, "_package_digest", lambda: "another release")
        with pytest.raises(ValueError, match="other code or weights"):
            runner.run_cases(make_cases(head, 1), {"zeros": "zero-filled"})
    assert not list(cache.cache_folder().glob("*"))
