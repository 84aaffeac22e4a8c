"""Beats in ballistocardiograms, seismocardiograms and pulse waves."""
