"""Large sweeps: designs, the solving kernel, the result store, and running them on devices or a cluster."""
