"""A way round a fault in XLA's CPU compiler, which programs that map over tasks run into."""

import importlib.metadata

# Tasks and supports add axes. These releases crash, or hang, if they hand a sum over seven or more
# to YNNPACK: https://github.com/jax-ml/jax/issues/39257. Products and convolutions are safe.
_FAULTY_RELEASES = ("0.10.2", "0.11.0")
_SAFE_FUSIONS = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"


def options_for_tasks(platform: str) -> dict[str, str] | None:
    """Returns `compiler_options` for `jax.jit`."""
    if platform == "cpu" and importlib.metadata.version("jaxlib") in _FAULTY_RELEASES:
        return {"xla_cpu_experimental_ynn_fusion_type": _SAFE_FUSIONS}
    return None
