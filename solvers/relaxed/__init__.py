"""The paper's convex relaxation (section III). MPC, BFL's labels and the bound all solve it."""
