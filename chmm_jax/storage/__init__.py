"""Stored runs and configuration files."""
