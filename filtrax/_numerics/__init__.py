"""Plain arrays in and out: linear algebra, ODEs, random numbers."""
