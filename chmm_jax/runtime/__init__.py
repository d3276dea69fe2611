"""How work runs on this machine: its threads, its compiler options and its memory."""
