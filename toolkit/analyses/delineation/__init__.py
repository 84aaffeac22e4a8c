"""Finds the onset, peak and offset of each wave of an ECG."""
