"""What can be proven: optimality, by the certificate that alone decides success; infeasibility."""
