"""Power flows: the interface, and the back ends behind it."""
