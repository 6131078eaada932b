"""The plant, its limits and its protection, step by step."""
