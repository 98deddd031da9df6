"""The problem as the user's forms state it."""
