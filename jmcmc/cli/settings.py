"""JAX's global settings, which the command chooses and the library never touches."""

import os
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

from jmcmc.tracing.precision import precisions_for

_CACHE_BYTES = 2**30


def load_in(precision: str | None) -> None:
    """A model file may make arrays as it loads, before any run has set its own precision."""
    jax.config.update("jax_enable_x64", precisions_for(precision)[0].x64)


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
