# Whole episodes through the decoder. solvers/learning/cpo/settings.py has the other keys.
name: cpo
