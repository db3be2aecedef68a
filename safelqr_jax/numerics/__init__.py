"""Pytrees, small linear algebra, the projection, and every workaround for XLA."""
