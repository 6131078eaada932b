"""Algorithm 1 of Bose and Zhang, as published: `algo=cpo_paper`."""
