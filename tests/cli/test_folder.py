import os
import stat
from pathlib import Path

import pytest

from jmcmc.cli.folder import OutputFolder

OUT = Path("out")


def pretend_run(text, draws=10, overwrite=False, finish=True, fail=False):
    folder = OutputFolder(OUT, "run")
    with folder.claim(overwrite, draws):
        folder.checkpoint.mkdir(exist_ok=True)
        (folder.checkpoint / text).touch()
        if fail:
            raise RuntimeError("a mistake in the model")
        folder.write("summary.csv", lambda path: path.write_text(text))
        if finish:
            folder.note_finished(draws)


def contents():
    return (OUT / "summary.csv").read_text(), sorted(p.name for p in OUT.glob("checkpoint/*"))


def test_a_finished_result_is_only_extended():
    pretend_run("a")
    for draws in (5, 10):
        with pytest.raises(ValueError, match="more than 10 draws.*--overwrite"):
            pretend_run("b", draws)
    pretend_run("b", draws=11)
    assert contents() == ("b", ["a", "b"])


def test_an_unfinished_run_resumes():
    pretend_run("a", finish=False)
    pretend_run("b")
    assert contents() == ("b", ["a", "b"])


def test_without_its_checkpoint_a_result_cannot_be_extended():
    pretend_run("a")
    (OUT / "checkpoint/a").unlink()
    with pytest.raises(ValueError, match="already holds a result"):
        pretend_run("b", draws=20)


def test_overwrite_starts_afresh_and_leaves_other_files():
    pretend_run("a")
    (OUT / "notes.txt").write_text("mine")
    pretend_run("b", overwrite=True)
    assert contents() == ("b", ["b"])
    assert (OUT / "notes.txt").read_text() == "mine"
    assert not list(OUT.rglob("a"))


def mode(name):
    return stat.S_IMODE((OUT / name).stat().st_mode)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_overwrite_keeps_the_modes(is_interrupted):
    pretend_run("a")
    (OUT / "summary.csv").chmod(0o640)
    (OUT / "checkpoint").chmod(0o750)
    (OUT / "checkpoint/a").chmod(0o644)
    if is_interrupted:
        with OutputFolder(OUT, "run").claim(True):
            pass
    pretend_run("b", overwrite=not is_interrupted)
    assert contents() == ("b", ["b"])
    assert (mode("summary.csv"), mode("checkpoint")) == (0o640, 0o750)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_what_was_private_is_never_open_during_an_overwrite():
    pretend_run("a")
    for name in ("summary.csv", "checkpoint/a"):
        (OUT / name).chmod(0o600)
    folder, modes = OutputFolder(OUT, "run"), []
    with folder.claim(True):
        assert mode("checkpoint") == 0o700
        folder.write("summary.csv", lambda path: modes.append(mode(path.name)))
    assert modes == [0o600]


def test_a_failed_overwrite_loses_nothing():
    pretend_run("a")
    with pytest.raises(RuntimeError):
        pretend_run("b", overwrite=True, fail=True)
    assert contents() == ("a", ["a"])
    with pytest.raises(ValueError, match="more than 10 draws"):
        pretend_run("c")


def test_files_that_jmcmc_did_not_make_are_safe(write):
    write("out/summary.csv", "mine")
    with pytest.raises(ValueError, match="already holds"):
        pretend_run("a")
    write("out/checkpoint/weights", "mine")
    with pytest.raises(ValueError, match="not made by this command"):
        pretend_run("a", overwrite=True)
    assert contents() == ("mine", ["weights"])


def test_commands_do_not_share_a_folder():
    pretend_run("a")
    with pytest.raises(ValueError, match="belongs to"), OutputFolder(OUT, "compare").claim(True):
        pass


def test_one_writer_at_a_time():
    with OutputFolder(OUT, "run").claim(False), pytest.raises(ValueError, match="Another jmcmc"):
        pretend_run("a", overwrite=True)
