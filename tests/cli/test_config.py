import numpy as np
import pytest

import jmcmc
from jmcmc.cli import choices
from jmcmc.cli.config import read_config
from jmcmc.cli.problem import read_problem
from jmcmc.cli.user_code import UserCode

BANANA = '[model]\ntarget = "banana"\n'


@pytest.fixture
def problem(write):
    return lambda text: read_problem(read_config(write("a.toml", text)), UserCode())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(write, encoding):
    path = write("a.toml", "# für\r\n[init]\r\nmu = 1.5\r\n".encode(encoding))
    assert read_config(path).values == {"init": {"mu": 1.5}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('"größe" = 1'.encode("cp1252"), "Save it as UTF-8"),
        ("a = 1\nb = “x”\n", "line 2.*straight quotes"),
        ("a = 1,5\n", "decimal point"),
        ("a = True\n", "lower case"),
        ('a = "C:\\Users"\n', "backslash"),
        pytest.param("a = " + "[" * 40 + "]" * 40, "nested more than 32", id="deep"),
        pytest.param("a = " + "[" * 100_000, "nested more than 32", id="very deep"),
        pytest.param("a." * 100_000 + "a = 1", "nested more than 32", id="long key"),
        pytest.param("#" * 5_000_001, "limit of 5 MB", id="large"),
    ],
)
def test_unreadable_configs(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_config(write("a.toml", content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[model]\ntraget = "banana"', r"\[model\]: unknown key 'traget'. Did you mean 'target'"),
        ('[model]\ntarget = "bananna"', "Did you mean 'banana'"),
        ('[model]\ntarget = {name = "normal", dimensions = 2}', "Did you mean 'dimension'"),
        ('[model]\ntarget = {name = "gaussian", mean = [0]}', "'covariance' is missing"),
        ('[model]\nlogdensity = "model.py"', "must look like"),
        ("[model]", "give either logdensity"),
        (BANANA + 'data = "a.csv"', "takes no data"),
        (BANANA + "init = 1.0\n[init]\na = 1.0", "Keep one"),
        (BANANA + '[init]\na = "1.0"', "without quotes"),
        (BANANA + "[init]\na = [[1], [1, 2]]", "differ in length"),
        (BANANA + '[constraints]\na = "postive"', "Did you mean 'positive'"),
        (BANANA + '[constraints]\na = {name = "interval", low = 0}', "'high' is missing"),
        (BANANA + '[kernel]\nname = "RandomWalk"', "Did you mean 'random_walk'"),
        (BANANA + "[kernel]\nscale = 1", "'name' is missing"),
        (BANANA + '[kernel]\nname = "random_walk"\nscael = 1', "Did you mean 'scale'"),
        (
            BANANA + '[kernel]\nname = "gibbs"\nblocks.a = "nut"',
            r"\[kernel.blocks.a\].*Did you mean 'nuts'",
        ),
    ],
)
def test_mistakes_are_named_with_their_repair(problem, text, message):
    with pytest.raises(ValueError, match=message):
        problem(text)


def test_paths_are_taken_from_the_config_and_each_file_runs_once(write):
    write("sub/a.csv", "x,y,z\n1,2,text\n")
    write(
        "sub/m.py",
        "def density(p, data): return p['a']['b'] * data['x']\ndef more(p, data): return data['y']",
    )
    config = write(
        "sub/a.toml",
        '[model]\nlogdensity = "m.py:density"\nderived = ".\\\\m.py:more"\ndata.path = "a.csv"\n'
        '[init]\na.b = [1.0, 2]\n[constraints]\na.b = "ordered"',
    )
    found = read_problem(read_config(config), UserCode())
    assert found["logdensity"].__globals__ is found["derived"].__globals__
    assert found["data"] == {"x": [1], "y": [2]}
    assert found["constraints"] == {"a": {"b": jmcmc.ordered}}
    np.testing.assert_array_equal(found["init"]["a"]["b"], [1.0, 2.0])


def test_nested_kernels(problem, monkeypatch):
    monkeypatch.setattr(jmcmc, "Gibbs", lambda blocks, scan: (blocks, scan), raising=False)
    monkeypatch.setattr(jmcmc, "Cycle", lambda *kernels: kernels, raising=False)
    blocks, scan = problem(
        BANANA + '[kernel]\nname = "gibbs"\nscan = "random"\nblocks.z = "random_walk"\n'
        '[kernel.blocks."a, b"]\nname = "cycle"\n'
        'kernels = ["random_walk", {name = "random_walk", scale = 2}]'
    )["kernel"]
    assert (list(blocks), scan) == (["z", ("a", "b")], "random")
    assert [kernel.scale for kernel in blocks["a", "b"]] == [None, 2]


@pytest.mark.parametrize(
    "kernel",
    [
        'name = "random_walk"\ncovariance = [[1, 0.5], [0.5, 1]]',
        'name = "random_walk"\nadaptation = "ram"',
        'name = "random_walk"\nadaptation = {name = "am"}',
        'name = "componentwise"\nscale = [1, 2]',
        'name = "mala"\nstep_size = 0.1',
        'name = "hmc"\nsteps = 3\nmetric = [[1.0, 0], [0, 1]]',
        'name = "nuts"\nmetric = "dense"',
        'name = "discrete"\nvalues = [0, 1]',
        'name = "gibbs"\nblocks.a = "random_walk"',
        'name = "cycle"\nkernels = ["mala", "random_walk"]',
        'name = "mixture"\nkernels = ["mala", "random_walk"]\nweights = [0.25, 0.75]',
    ],
)
def test_each_kernel_can_be_named(problem, kernel):
    built = problem(f"{BANANA}[kernel]\n{kernel}")["kernel"]
    assert type(built).__name__.lower() == kernel.split('"')[1].replace("_", "")


@pytest.mark.parametrize("name", choices.RULES)
def test_each_rule_can_be_named(write, name):
    rule = choices.read_burn_in(read_config(write("a.toml", "")), "burn_in", {"name": name})
    assert type(rule).__name__.lower() == name.replace("_", "")
