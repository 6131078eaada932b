"""Speed and memory as ratios measured in one run (`timed/`), and scores on other microgrids."""
