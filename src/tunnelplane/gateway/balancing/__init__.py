"""Which instance of a service gets a tunnel or request."""
