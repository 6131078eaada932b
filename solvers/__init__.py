"""Controllers, learners and optimisation problems."""
