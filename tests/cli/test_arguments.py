import warnings
from pathlib import Path

import pytest

import jmcmc
from jmcmc.cli.console import Console

CONFIG = '[model]\nlogdensity = "model.py:logdensity"\ndata = "a.csv"\n[init]\nmu = 0.0\n'


def test_help_version_and_usage(command):
    status, out, _ = command("--help")
    assert status == 0
    assert "jmcmc run config.toml --out results" in out
    assert command("--version")[1] == f"jmcmc {jmcmc.__version__}\n"
    assert command("run", "a.toml")[0] == command()[0] == 2


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        ("x = 1\ndef f(:\n", "", "model.py, line 2: SyntaxError"),
        ("\n\nimport not_a_module\n", "", "model.py, line 3: ModuleNotFoundError"),
        ("raise SystemExit(0)\n", "", "model.py, line 1: the file exits"),
        ("def log_density(p, d): pass\n", "", "Did you mean 'log_density'"),
        ("def logdensity(p, d):\n    return d['y']\n", "", "a.csv, row 3, column 'y'"),
        ("def logdensity(p, d):\n    return d['xx']\n", "", "Did you mean 'x'"),
        ("", "[rnu]", "Did you mean 'run'"),
        ("", "[run]\nchain = 4", "Did you mean 'chains'"),
        ("", '[run]\nprecision = "float"', "unknown precision"),
        ("", '[run]\nsave_burn_in = "false"', "true or false"),
    ],
)
def test_a_mistake_is_one_message(command, write, model, more, message):
    write("model.py", model)
    write("a.csv", "x,y\n1,2\n3,\n")
    status, out, err = command("run", write("a.toml", CONFIG + more), "--out", "out")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert not Path("out").exists()


def test_a_missing_file_points_to_its_neighbour(command, write):
    write("config.toml", "")
    assert "Did you mean 'config.toml'" in command("run", "confg.toml", "--out", "out")[2]
    with pytest.raises(ValueError, match="no file"):
        command("run", "confg.toml", "--out", "out", "--traceback")


def test_a_warning_is_printed_once(capsys):
    with Console() as console:
        warnings.warn("stuck", stacklevel=1)
        console.warn("stuck Continue it with run.extend.")
    assert capsys.readouterr().err == "jmcmc: warning: stuck\n"
