"""The weather and the outages that episodes meet."""
