"""Filters that keep a mean and a covariance: Kalman's, and those built on its step."""
