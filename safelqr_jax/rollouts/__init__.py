"""Pure JAX: random streams, the step, the epoch loop, the agent and fast-forward."""
