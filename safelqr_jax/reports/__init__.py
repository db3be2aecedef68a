"""Summaries, slopes, plots and the HTML page. Reads datasets only."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])
