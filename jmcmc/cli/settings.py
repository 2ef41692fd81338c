"""JAX's global settings, which the command chooses and the library never touches."""

import os
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

PRECISIONS = ("float32", "float64")
_CACHE_BYTES = 2**30


def set_precision(precision: str | None) -> str:
    """Apply a precision and return it. Left open, it is float64 on a CPU."""
    if precision:
        jax.config.update("jax_enable_x64", precision == "float64")
    elif "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", jax.default_backend() == "cpu")
    return "float64" if jax.config.read("jax_enable_x64") else "float32"


def use_compile_cache() -> None:
    """Keep compiled programs between runs. JAX's own environment variables come first."""
    # A run is mostly quick compilations, which JAX would not keep by default.
    defaults: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(platformdirs.user_cache_dir("jmcmc"))
            # Whoever can write to the cache can choose the code that is run.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            return
        defaults["jax_compilation_cache_dir"] = str(folder)
        defaults["jax_compilation_cache_max_size"] = _CACHE_BYTES
    for name, value in defaults.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
