"""The stages of a sweep, in order. Begin with `stages`."""
