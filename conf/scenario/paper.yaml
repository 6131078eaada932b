# The paper's training perturbation.
name: paper
bias: [1, 1]
factor: [0.75, 1.25]
