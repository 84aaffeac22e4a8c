"""Transit time and pressures, beat by beat, from the denoised signals."""
