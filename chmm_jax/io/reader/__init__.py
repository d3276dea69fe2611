"""The parts of `read_panel`, one job to a module."""
