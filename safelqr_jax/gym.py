"""Gymnasium: a scenario as an environment, and a shield for any agent. Needs the extra `gym`."""

try:
    import gymnasium
except ImportError as error:
    raise ImportError('Gymnasium is missing. In a clone, run: pip install ".[gym]"') from error

from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.deployment.shield import Shield

__all__ = ["SafeLQREnv", "Shield"]

gymnasium.register("SafeLQR-v0", entry_point="safelqr_jax.gym:SafeLQREnv")
