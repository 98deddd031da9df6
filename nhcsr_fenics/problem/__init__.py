"""What is to be solved, and how it is read from forms or from u_h."""
