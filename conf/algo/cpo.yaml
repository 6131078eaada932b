# Whole episodes through the decoder. solvers/cpo/settings.py has the other keys.
name: cpo
