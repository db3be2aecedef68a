"""Scenarios, noise laws, limits and scenario files."""
