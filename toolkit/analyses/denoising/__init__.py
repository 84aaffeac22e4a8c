"""Clean ECGs and pressures, with their bands."""
