"""The machinery that makes a kernel work under JAX's jit, vmap, derivatives and sharding."""
