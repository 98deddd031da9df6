"""Training the elements for smooth interfaces, and the restoration of blurred grey scans."""
