"""The networks for scans of smooth interfaces: their elements, and the restoration of grey ones."""
