"""The user's data, with the names that the user knows them by."""
