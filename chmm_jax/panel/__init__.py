"""The user's data, with their names. `inputs.py` checks them, and `layout.py` makes `Data` of them."""
