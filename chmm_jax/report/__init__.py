"""Plots and the HTML page."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])  # for `cj.plots`
