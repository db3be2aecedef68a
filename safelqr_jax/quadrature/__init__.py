"""Exact expectations along a closed loop with one state."""
