"""Scenarios, noise laws, limits, scenario files and plant logs."""
