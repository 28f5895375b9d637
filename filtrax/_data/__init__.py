"""The one door for what users bring: numbers with gaps, times, and files."""
