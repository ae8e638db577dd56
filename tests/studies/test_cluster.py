"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nonignorable import studies
from nonignorable._cli import main
from tests.studies.toy import TOY, assert_equal, wait_until

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cluster(tmp_path):
    processes = []
    file = tmp_path / "scheduler.json"
    env = {**os.environ, "TOY_GATE": str(tmp_path), "PYTHONPATH": str(ROOT)}

    def start(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], env=env, cwd=tmp_path))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_results_equal_the_serial_run_when_a_worker_is_killed(cluster, tmp_path):
    address, workers = cluster
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(studies.run, TOY, replicates=100, scheduler=address, out=tmp_path)
        try:
            # A worker waits at the gate in the middle of a chunk, so that is where it dies.
            wait_until(lambda: run.done() or any(tmp_path.glob("waiting-*")))
            assert not run.done(), run.exception()
            pid = int(next(tmp_path.glob("waiting-*")).name.split("-")[1])
            victim = next(worker for worker in workers if worker.pid == pid)
            victim.kill()
            victim.wait()
        finally:
            (tmp_path / "open").touch()
        assert_equal(run.result(timeout=120), studies.run(TOY, replicates=100))

    arguments = ["study", "run", "visits-design", "--replicates", "4", "--scheduler", address, "--out", str(tmp_path)]
    assert main(arguments) == 0
    assert_equal(studies.load("visits-design", tmp_path), studies.run("visits-design", replicates=4))


@pytest.mark.parametrize("listens", [False, True], ids=["closed", "silent"])
def test_an_address_that_does_not_answer(tmp_path, capsys, listens):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert main(["study", "run", "visits-design", "--scheduler", address, "--out", str(tmp_path)]) == 1
    assert f"No Dask scheduler answered at {address}" in capsys.readouterr().err


def test_a_lost_scheduler_is_an_error_and_the_run_resumes(cluster, tmp_path):
    address, processes = cluster
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(studies.run, TOY, replicates=100, scheduler=address, out=tmp_path)
        wait_until(lambda: run.done() or any(tmp_path.glob("waiting-*")))
        processes[0].kill()
        with pytest.raises(ConnectionError, match="lost the work"):
            run.result(timeout=120)
    assert_equal(studies.run(TOY, replicates=100, out=tmp_path), studies.run(TOY, replicates=100))
