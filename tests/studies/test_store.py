import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from nonignorable import studies
from nonignorable.studies import StoreError
from tests.studies.toy import TOY, assert_equal, replicate, wait_until

ROOT = Path(__file__).parents[2]


def contents(out):
    return {path.name: path.read_bytes() for path in (out / "toy").iterdir() if path.name != ".lock"}


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(Path(__file__).parent / "format-1", tmp_path, dirs_exist_ok=True)
    assert_equal(studies.load(TOY, tmp_path), studies.run(TOY, replicates=7))
    assert_equal(studies.run(TOY, out=tmp_path), studies.run(TOY))


def test_a_second_run_is_refused_and_a_killed_run_resumes(tmp_path):
    script = (
        f"from nonignorable import studies; from tests.studies.toy import TOY; studies.run(TOY, out={str(tmp_path)!r})"
    )
    child = subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, env={**os.environ, "TOY_GATE": str(tmp_path)})
    try:
        wait_until(lambda: any(tmp_path.glob("waiting-*")))
        before = contents(tmp_path)
        with pytest.raises(StoreError, match="Another run"):
            studies.run(TOY, out=tmp_path)
        assert contents(tmp_path) == before
    finally:
        child.kill()
        child.wait()
    assert len(before) == 3  # the manifest and two chunks
    with pytest.raises(StoreError, match="lacks 6 chunks"):
        studies.load(TOY, tmp_path)
    (tmp_path / "toy" / "half-written.part").write_bytes(b"PK")
    assert_equal(studies.run(TOY, out=tmp_path), studies.run(TOY))
    assert before.items() < contents(tmp_path).items()
    assert "half-written.part" not in contents(tmp_path)


def test_the_workers_of_a_killed_run_end_with_it(tmp_path):
    script = "from nonignorable import studies; from tests.studies.toy import TOY; studies.run(TOY, n_jobs=2)"
    child = subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, env={**os.environ, "TOY_GATE": str(tmp_path)})
    try:
        wait_until(lambda: any(tmp_path.glob("waiting-*")))
        workers = psutil.Process(child.pid).children()
    finally:
        child.kill()
        child.wait()

    def is_alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert len(workers) >= 2
    wait_until(lambda: not any(map(is_alive, workers)), seconds=60)


def test_damage_anywhere_in_a_chunk_never_changes_the_results(tmp_path):
    expected = studies.run(TOY, replicates=5, out=tmp_path)
    path = min((tmp_path / "toy").glob("*.npz"))
    whole = path.read_bytes()
    for at in range(0, len(whole), 13):
        path.write_bytes(whole[:at])
        with pytest.raises(StoreError, match="damaged"):
            studies.load(TOY, tmp_path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        assert_equal(studies.run(TOY, replicates=5, out=tmp_path), expected)


def test_a_full_disk_leaves_the_store_whole(tmp_path, monkeypatch):
    studies.run(TOY, replicates=7, out=tmp_path)
    before = contents(tmp_path)

    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(StoreError, match="No space left"):
            studies.run(TOY, out=tmp_path)
    assert contents(tmp_path) == before
    assert_equal(studies.run(TOY, out=tmp_path), studies.run(TOY))


def doubled(rng, **settings):
    return {key: 2 * value for key, value in replicate(rng, **settings).items()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 8}, "seed"),
        ({"configurations": {"small": {"n": 5}, "large": {"n": 25}}}, "configurations"),
        ({"replicate": doubled}, "gives other results"),
    ],
)
def test_another_design_is_never_mixed_in(tmp_path, change, message):
    stored = studies.run(TOY, replicates=7, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(StoreError, match=message):
        studies.run(replace(TOY, **change), out=tmp_path)
    assert contents(tmp_path) == before
    assert_equal(studies.load(TOY, tmp_path), stored)


def test_a_chunk_from_another_store_is_refused(tmp_path):
    studies.run(TOY, out=tmp_path / "a")
    studies.run(replace(TOY, seed=8), out=tmp_path / "b")
    shutil.copy(min((tmp_path / "b/toy").glob("*.npz")), tmp_path / "a/toy")
    with pytest.raises(StoreError, match="another design or seed"):
        studies.load(TOY, tmp_path / "a")


def test_a_shorter_run_removes_nothing(tmp_path):
    studies.run(TOY, out=tmp_path)
    before = contents(tmp_path)
    assert len(studies.run(TOY, replicates=3, out=tmp_path).draws["small"]) == 3
    assert contents(tmp_path) == before


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    studies.run(TOY, out=tmp_path)
    manifest = tmp_path / "toy/manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": 2}))
    with pytest.raises(StoreError, match="Upgrade"):
        studies.run(TOY, out=tmp_path)
