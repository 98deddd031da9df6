"""Media, data sets, training and evaluation. Imports the package, never the reverse."""
