"""What the world is: a signal, a sensor, a prior, and the times they meet."""
