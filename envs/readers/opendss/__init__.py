"""OpenDSS circuits: a screened script, compiled by the engine in a child process."""
