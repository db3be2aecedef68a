"""Plants with one state."""
