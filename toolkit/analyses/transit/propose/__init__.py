"""Signal processing: candidates, cues and starting values."""
