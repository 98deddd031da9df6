"""DOLFINx's meshes as the package sees them, and the meshes and spaces of results."""
