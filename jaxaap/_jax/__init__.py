"""All that answers to JAX and XLA: closures, caches, meshes, batches and export."""
