import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Compiling is most of the suite's time, and machine code quality is not under test.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    # The older code generator takes half the time. JAX 0.12 refuses the flag.
    flags += " --xla_cpu_use_fusion_emitters=false"
else:
    flags += " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true"
os.environ.setdefault("XLA_FLAGS", flags)
# Tracing makes many objects and few cycles.
gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def small_heap():
    """Hide what earlier files left in JAX's caches, which takes seconds to search."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXAAP_DATA"):
        pytest.skip("set JAXAAP_DATA to the folder that holds the real data sets")
    return Path(os.environ["JAXAAP_DATA"])
