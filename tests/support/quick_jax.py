"""The environment of a process that trains tiny networks on JAX."""

# With such networks, nearly all the time is for compiling. These settings save two thirds of it.
# TensorFlow does not know that flag, so the tests also show that it never reaches the exporter.
QUICK_JAX = {
    "KERAS_BACKEND": "jax",
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false",
}
