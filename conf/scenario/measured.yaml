# Windows of a table of forecast and actual output: add scenario.file=FILE.
name: measured
file: null
