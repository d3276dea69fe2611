"""How hidden states show in the data. `base` has the interface, and each other file one family."""
