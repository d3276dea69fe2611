"""The collapsed likelihood: states and cluster labels are summed out."""
