"""From an observation to the one vector that the features and the decoder read."""
