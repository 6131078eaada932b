"""From a command line to validated settings and search spaces."""
