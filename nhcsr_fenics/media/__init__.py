"""Images of the conductivity A: their values, their place in space and their tensors."""
