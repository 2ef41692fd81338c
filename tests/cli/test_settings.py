import jax

from jmcmc.cli.settings import load_in, use_compile_cache


def test_a_model_file_loads_in_the_runs_precision_whatever_the_environment(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    for precision, expected in ((None, "float64"), ("float32", "float32")):
        load_in(precision)
        assert jax.dtypes.canonicalize_dtype(float) == expected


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
