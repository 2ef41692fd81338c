"""A checkpoint of another run, a damaged one and a busy one are refused, and left as they are."""

import errno
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.checkpoint import codec, folder
from jmcmc.checkpoint.probes import Prober
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from tests.sampler.runs import TUNED, WALK, assert_same, crash, normal, rounds, sample


def files(root):
    return {path: path.read_bytes() for path in root.rglob("*.*")}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    root = tmp_path_factory.mktemp("stored")
    sample(WALK, checkpoint=root / "walk")
    sample(TUNED, checkpoint=root / "tuned")
    return root


@pytest.fixture
def walk(stored, tmp_path):
    return shutil.copytree(stored / "walk", tmp_path / "walk")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "named"),
    [
        ("walk", {"seed": 2}, "seed was 1 and is now 2"),
        ("walk", {"chains": 68}, "chains was 34 and is now 68"),
        ("walk", {"thin": 2}, "thin was 1 and is now 2"),
        ("walk", {"burn_in": 41}, "burn_in was 40 and is now 41"),
        ("walk", {"jitter": 1}, "jitter was 0 and is now 1"),
        ("walk", {"keep": "summary"}, "keep was 'draws'"),
        ("walk", {"save_burn_in": True}, "save_burn_in was False"),
        ("walk", {"init": np.array([0, 1e-6], np.float32)}, r"init \(x\) was \[0, 0\]"),
        ("walk", {"kernel": jmcmc.RandomWalk(1.8)}, r"kernel was RandomWalk\(scale=1.7\)"),
        ("walk", {"logdensity": lambda x: 1.0001 * normal(x)}, "log density gives"),
        ("tuned", {"data": {"centre": np.array([1.0, -2.001], "f4")}}, r"data\['centre'\] was"),
        ("tuned", {"burn_in": jmcmc.burnin.Auto(max_steps=900)}, r"now Auto\(max_steps=900\)"),
    ],
)
def test_another_run_is_refused_with_the_difference(stored, name, changes, named):
    before = files(stored)
    with pytest.raises(ValueError, match=f"checkpoint .* different run: .*{named}"):
        sample({"walk": WALK, "tuned": TUNED}[name], checkpoint=stored / name, **changes)
    assert files(stored) == before


def test_an_equal_function_is_accepted(walk):
    run = sample(WALK, logdensity=lambda x: -(x[0] * x[0] + x[1] * x[1]) / 2, checkpoint=walk)
    assert_same(run, sample(WALK))


@pytest.mark.slow
def test_every_function_of_the_user_is_probed():
    """Without compiling a sampler for each of them."""

    def prober(one=0.0, step=1.0, tilt=1.0, mean=0.0, last=0.0):
        observed = np.linspace(-2, 2, 1000, dtype=np.float32)
        observed[7] += one
        kernel = jmcmc.Gibbs(
            {
                "a": jmcmc.MetropolisHastings(
                    lambda a, key: a + step * jax.random.normal(key), lambda b, a: tilt * (b - a)
                ),
                "b": jmcmc.Conditional(lambda p, key: mean + jax.random.normal(key)),
            }
        )
        extras = {"log_likelihood": lambda p: jnp.append(p["a"] * jnp.ones(999), last)}
        density = lambda p: normal(observed - p["a"]) + normal(p["b"])
        position = dict.fromkeys("ab", np.float32(0))
        return Prober(Problem.of(density, position, kernel, chains=1, **extras))

    probe = prober().take(Point(np.zeros((2, 1), np.float32), None))
    changed = prober(one=0.01, step=1.01, tilt=1.01, mean=0.01, last=0.01)
    assert sorted(text.partition(" gives")[0] for text in changed.differences(probe)) == [
        "log_likelihood (x)",
        "log_q of the kernel MetropolisHastings a (x)",
        "the draw of the kernel Conditional b (x)",
        "the draw of the kernel MetropolisHastings a (x)",
        "the model's log density",
    ]


@pytest.mark.slow
def test_a_density_that_differs_only_where_the_chains_have_gone(tmp_path):
    far = {"height": 0.0}
    density = jmcmc.black_box(
        lambda x: -0.5 * (x - 20) ** 2 + far["height"] * (x > 10), vectorized=True
    )
    arguments = WALK | {"logdensity": density, "init": 0.0, "burn_in": 100}
    sample(arguments, checkpoint=tmp_path)
    far["height"] = 1.0
    with pytest.raises(ValueError, match="log density gives"):
        sample(arguments, checkpoint=tmp_path)


@pytest.mark.slow
def test_starts_that_a_function_draws(tmp_path):
    draw = lambda scale: lambda key: scale * jax.random.normal(key, (2,))
    sample(WALK, init=draw(1.0), checkpoint=tmp_path / "keyed")
    with pytest.raises(ValueError, match=r"init \(x\) gives other values"):
        sample(WALK, init=draw(2.0), checkpoint=tmp_path / "keyed")
    rng = np.random.default_rng(0)
    unkeyed = WALK | {"init": lambda key: rng.normal(size=2), "checkpoint": tmp_path / "unkeyed"}
    assert_same(sample(unkeyed), sample(unkeyed))


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[int(at * (len(data) - 1))] ^= 4
    path.write_bytes(data)


@pytest.mark.parametrize("pattern", ["state-*", "kept-0.bin", "kept-2.bin"])
@pytest.mark.parametrize(
    "damage",
    [
        Path.unlink,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-30]),
        lambda path: flip(path, 0.5),
    ],
    ids=["deleted", "emptied", "cut", "flipped"],
)
def test_damage_is_detected(walk, pattern, damage):
    (path,) = walk.rglob(pattern)
    damage(path)
    before = files(walk)
    with pytest.raises(ValueError, match="checkpoint .* is damaged"):
        sample(WALK, checkpoint=walk, draws=40)
    with pytest.raises(ValueError, match="checkpoint"):
        jmcmc.open_draws(walk)
    assert files(walk) == before


def test_no_flipped_bit_of_a_state_changes_what_is_read(walk):
    own = folder.Folder(walk, 0)
    (path,), (serial,) = walk.rglob("state-*"), own.serials()
    whole, parts = path.read_bytes(), ["identity", "run", "draws", "sampler"]
    expected, refused = codec.pack(own.read(serial, parts)), 0
    for at in np.linspace(0, 1, 100):
        path.write_bytes(whole)
        flip(path, at)
        try:
            np.testing.assert_equal(codec.pack(own.read(serial, parts)), expected)
        except ValueError as error:
            refused += "is damaged" in str(error)
    assert refused > 80


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(codec, "FORMAT", codec.FORMAT + 1)
        sample(WALK, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="checkpoint .* has format 3, .* Upgrade"):
        sample(WALK, checkpoint=tmp_path)


def test_a_second_writer_is_refused(tmp_path):
    def intrude(sampler):
        with pytest.raises(ValueError, match="Another run is writing to the checkpoint"):
            sample(WALK, checkpoint=tmp_path)

    with rounds(100, intrude):
        run = sample(WALK, checkpoint=tmp_path)
    assert_same(run, sample(WALK))


def test_other_files_are_never_touched(tmp_path):
    (tmp_path / "jmcmc-host-0").mkdir()
    for name in ("state-1.npz", "kept-0.bin", "notes.txt", "jmcmc-host-0/notes.txt"):
        (tmp_path / name).write_text(name)
    before = files(tmp_path)
    sample(WALK, checkpoint=tmp_path).extend(3)
    assert before.items() < files(tmp_path).items()
    with pytest.raises(ValueError, match="checkpoint must be a folder, and .*notes.txt is a file"):
        sample(WALK, checkpoint=tmp_path / "notes.txt")
    with pytest.raises(TypeError, match="checkpoint must be the path"):
        sample(WALK, checkpoint=True)


def test_a_run_that_never_began_leaves_nothing(tmp_path):
    with pytest.raises(ValueError, match="start"):
        sample(WALK, init=np.array([0, np.nan], "f4"), checkpoint=tmp_path / "a" / "b")
    with pytest.raises(ValueError, match=r"need 1,088,000.0 GB on the disk"):
        sample(WALK, draws=10**12, checkpoint=tmp_path / "a")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failing", ["draws", "state", "sync"])
def test_a_full_disk_loses_only_the_latest_work(failing, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    class HalfWritten:
        def __init__(self, file):
            self.file, self.seek, self.fileno = file, file.seek, file.fileno

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def write(self, data):
            self.file.write(data[: len(data) // 2])
            fail()

    def fill_disk(sampler):
        if sampler.kept.count != 14:
            return
        if failing == "draws":
            opened = Path.open
            half = lambda p, m: HalfWritten(opened(p, m)) if p.suffix == ".bin" else opened(p, m)
            monkeypatch.setattr(Path, "open", half)
        elif failing == "state":
            monkeypatch.setattr(codec, "write", lambda file, _: fail(file.write(b"PK")))
        else:
            monkeypatch.setattr(os, "fsync", fail)

    message = "checkpoint .* the disk is full .* Free some space"
    with rounds(7, fill_disk), pytest.raises(OSError, match=message) as raised:
        sample(WALK, checkpoint=tmp_path)
    monkeypatch.undo()
    assert raised.value.errno == errno.ENOSPC
    assert jmcmc.open_draws(tmp_path).posterior.sizes["draw"] in (7, 14)
    assert not list(tmp_path.rglob("*.partial"))
    assert_same(sample(WALK, checkpoint=tmp_path), sample(WALK))


def test_a_kill_between_two_states_resumes_from_the_later(tmp_path, monkeypatch):
    monkeypatch.setattr(folder.Folder, "keep_only", lambda *_: None)
    crash(WALK, tmp_path, lambda sampler: sampler.kept.count > 10)
    monkeypatch.undo()
    steps = []
    with rounds(7, lambda sampler: steps.append(sampler.batch.steps[0])):
        run = sample(WALK, checkpoint=tmp_path)
    assert steps[0] == 40 + 14
    assert len(list(tmp_path.rglob("state-*"))) == 1
    assert_same(run, sample(WALK))
