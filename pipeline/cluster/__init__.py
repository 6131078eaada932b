"""Ray: its session, the placement of trials, tasks and workers."""
