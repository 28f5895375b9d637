"""CSV files, as people and loggers really save them."""
