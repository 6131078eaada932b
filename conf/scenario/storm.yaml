# Solar days under a storm's clouds, with about a quarter of the usual output.
name: storm
shape: solar
bias: [0.1, 0.4]
factor: [0.8, 1.2]
