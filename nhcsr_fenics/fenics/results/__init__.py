"""From a solution to the Functions that users get: the field, its flux and its cell means."""
