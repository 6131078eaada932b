"""Controllers on test episodes: bounds, baselines, figures and tables."""
