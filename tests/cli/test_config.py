import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

import jmcmc
from jmcmc.cli.choices import exported, read_choice
from jmcmc.cli.config import read_config
from jmcmc.cli.problem import read_problem
from jmcmc.cli.user_code import UserCode
from jmcmc.comparison.strategy import Strategy
from jmcmc.kernels.base import Kernel
from jmcmc.rules.rule import Rule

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


def test_nested_kernels(problem):
    gibbs = problem(
        BANANA + '[kernel]\nname = "gibbs"\nscan = "random"\nblocks.z = "random_walk"\n'
        '[kernel.blocks."a, b"]\nname = "cycle"\n'
        'kernels = ["random_walk", {name = "random_walk", scale = 2}]'
    )["kernel"]
    assert (list(gibbs.names), gibbs.scan) == (["z", ("a", "b")], "random")
    assert [kernel.scale for kernel in gibbs.kernels[1].kernels] == [None, 2]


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


NAMES = {
    Kernel: "random_walk componentwise mala hmc nuts discrete gibbs cycle mixture metropolis "
    "metropolis_hastings independence conditional transition",
    Rule: "auto nested_rhat rhat coupling geweke mser max_ess discard_half",
    Strategy: "single_chain independent_chains many_chains coupled_chains",
}


@pytest.fixture
def choice(write):
    write("m.py", "def f(*arguments):\n    return 7")
    config = read_config(write("a.toml", ""))
    return lambda base, value: read_choice(UserCode(), {base}, config, "key", value)


@pytest.mark.parametrize("base", NAMES)
def test_released_names_stay_and_every_signature_can_be_read(base):
    classes = exported({base})
    assert classes.keys() >= set(NAMES[base].split())
    for found in classes.values():
        assert issubclass(found, base)
        inspect.signature(found, eval_str=True)


@pytest.mark.parametrize("name", NAMES[Rule].split())
def test_each_rule_can_be_named(choice, name):
    assert type(choice(Rule, {"name": name})).__name__.lower() == name.replace("_", "")


@dataclass(frozen=True)
class MyHMCKernel(Kernel):
    move: Callable[[float], float]
    inner: "Kernel | None" = None


@dataclass(frozen=True, kw_only=True)
class WhenTold(Rule):
    test: Callable


def export(monkeypatch, module, added):
    monkeypatch.setattr(module, added.__name__, added, raising=False)
    monkeypatch.setattr(module, "__all__", [*module.__all__, added.__name__])


def test_an_exported_kernel_is_found(choice, monkeypatch):
    export(monkeypatch, jmcmc, MyHMCKernel)
    kernel = choice(Kernel, {"name": "my_hmc_kernel", "move": "m.py:f", "inner": "nuts"})
    assert (type(kernel), kernel.move(), type(kernel.inner)) == (MyHMCKernel, 7, jmcmc.NUTS)


def test_an_exported_rule_is_found_and_takes_a_function(choice, monkeypatch):
    export(monkeypatch, jmcmc.burnin, WhenTold)
    rule = {"name": "when_told", "test": "m.py:f"}
    assert choice(Rule, rule).test() == 7
    assert choice(Strategy, {"name": "many_chains", "burn_in": rule}).burn_in.test() == 7
    with pytest.raises(ValueError, match='test must look like "model.py:test"'):
        choice(Rule, rule | {"test": 1})


def test_a_column_that_only_a_conditional_reads_is_passed_on(problem, write):
    write("a.csv", "x,y,z\n1,2,3\n")
    write("m.py", "def f(p, data): return data['x']\ndef draw(p, key, data): return data['y']")
    found = problem(
        '[model]\nlogdensity = "m.py:f"\ndata = "a.csv"\n[init]\na = 0.0\n'
        '[kernel]\nname = "gibbs"\nblocks.a = {name = "conditional", draw = "m.py:draw"}'
    )
    assert list(found["data"]) == ["x", "y"]
