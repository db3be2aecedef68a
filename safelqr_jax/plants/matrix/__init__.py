"""Plants with several states."""
