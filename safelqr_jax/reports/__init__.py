"""Summaries, slopes, plots and the HTML page. Reads datasets only."""
