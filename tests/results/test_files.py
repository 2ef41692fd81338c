"""Writing over a file keeps its permissions, and the new name reaches the disk."""

import os
import stat

import numpy as np
import pandas as pd
import pytest

import jmcmc
from jmcmc.checkpoint.folder import Folder
from jmcmc.results.files import replacing
from jmcmc.results.report import write_csv, write_report
from tests.sampler.runs import WALK, sample

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
WRITERS = {
    "save": jmcmc.Run(draws=np.ones((2, 5))).save,
    "report": lambda path: write_report(path, title="A run"),
    "csv": lambda path: write_csv(pd.DataFrame({"a": [1]}), path),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old").write_text("old")
    return tmp_path / "old"


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def give_another_group(path):
    groups = {1} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user is in one group only")
    os.chown(path, -1, min(groups))
    return min(groups)


@each_writer
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_the_mode_is_kept(old, write, mode):
    old.chmod(mode)
    write(old)
    assert mode_of(old) == mode and old.read_bytes() != b"old"
    write(old.with_name("new"))
    assert mode_of(old.with_name("new")) == 0o644


def test_the_partial_file_is_private(old):
    old.chmod(0o640)
    with replacing(old) as partial:
        partial.write_text("secret")
        assert mode_of(partial) == 0o600


def test_the_group_is_kept_or_else_gains_nothing(old, monkeypatch):
    def refuse(*_):
        raise PermissionError

    group = give_another_group(old)
    old.chmod(0o660)
    WRITERS["csv"](old)
    assert (old.stat().st_gid, mode_of(old)) == (group, 0o660)
    monkeypatch.setattr(os, "chown", refuse)
    WRITERS["csv"](old)
    assert old.stat().st_gid != group and mode_of(old) == 0o600


@pytest.mark.parametrize("writer", [*WRITERS, "state"])
def test_the_file_and_then_its_folder_are_synced(tmp_path, monkeypatch, writer):
    folder, synced = Folder(tmp_path, 0), []
    path = folder.path / "state-1.npz"
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    if writer == "state":
        with folder.claimed():
            folder.write(1, {}, [])
    else:
        WRITERS[writer](path)
    order = [(tmp_path, False), (path, False), (folder.path, True)]
    assert synced == [(each.stat().st_ino, renamed) for each, renamed in order]


@pytest.mark.slow
def test_a_checkpoint_keeps_its_mode(tmp_path):
    run = sample(WALK, checkpoint=tmp_path)
    before = set(tmp_path.glob("*/*.*"))
    for path in before:
        path.chmod(0o600)
    run.extend(5)
    after = set(tmp_path.glob("*/*.*"))
    assert after != before and {mode_of(path) for path in after} == {0o600}
    folder = Folder(tmp_path, 0)
    folder.create(folder.path / "burn-in-0.bin")
    assert mode_of(folder.path / "burn-in-0.bin") == 0o600
