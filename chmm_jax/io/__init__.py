"""Tables, configuration and stored runs."""
