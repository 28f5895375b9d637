"""What users call on one filter or one model."""
