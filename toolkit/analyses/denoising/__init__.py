"""Denoising, and the pulse measurements that rest on it."""
