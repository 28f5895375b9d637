"""Ensemble Kalman filters, whose members stand for a covariance too large to hold."""
