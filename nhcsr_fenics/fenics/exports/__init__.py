"""Files and pictures of Functions: XDMF, VTKHDF and plots."""
