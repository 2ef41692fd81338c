import jax
import pytest

from jmcmc.cli.settings import set_precision, use_compile_cache


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the default differs off the CPU")
def test_precision(monkeypatch):
    assert set_precision(None) == "float64" == jax.dtypes.canonicalize_dtype(float)
    assert set_precision("float32") == "float32" == jax.dtypes.canonicalize_dtype(float)
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    assert set_precision(None) == "float32"


def test_even_a_quick_compilation_is_cached(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: str(tmp_path / name))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1)  # as in a new process
    use_compile_cache()
    jax.jit(lambda x: x + 1.25)(1.0)
    assert list((tmp_path / "jmcmc").glob("jit*"))


def test_an_unwritable_cache_is_left_out(write, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name: str(write("file", "") / name))
    before = jax.config.jax_compilation_cache_dir
    use_compile_cache()
    assert jax.config.jax_compilation_cache_dir == before


def test_the_users_own_cache_folder_is_kept(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "mine")
    jax.config.update("jax_compilation_cache_dir", "mine")
    use_compile_cache()
    assert jax.config.jax_compilation_cache_dir == "mine"
