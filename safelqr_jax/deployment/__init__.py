"""`Controller`, its saved state, and Gymnasium."""
