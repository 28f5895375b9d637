"""What is read of the state, and with what noise."""
