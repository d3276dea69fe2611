"""The distributions of measurements and counts. `base` has the interface that ours and a user's share."""
