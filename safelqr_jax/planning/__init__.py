"""K_opt: one search, its tables over Θ, and each run's baseline."""
