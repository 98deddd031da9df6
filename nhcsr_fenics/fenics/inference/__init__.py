"""The problem as u_h alone shows it."""
