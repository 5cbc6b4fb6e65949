"""The verdict, tables and page of a validation."""
