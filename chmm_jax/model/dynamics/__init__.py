"""How hidden states move. `base` has the interface, and each other file one kind."""
