"""What is to be solved, and how it is read from u_h."""
