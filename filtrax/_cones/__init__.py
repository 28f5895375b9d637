"""Scalar models whose slopes lie in a cone (Saydy and Blankenship, 1987)."""
