"""The flow through a scan: numbers and arrays from `core`, files and pictures from `formats`."""
