"""What is checked of a posterior's draws: convergence, and sensitivity to the prior."""
