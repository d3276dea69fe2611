"""How work runs on this machine: its threads, compiler options and memory, and the other hosts."""
