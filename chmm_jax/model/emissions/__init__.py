"""How hidden states show in the data: by a table of symbols, and by the families of measured channels."""
