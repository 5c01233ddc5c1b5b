"""Results, their files, tables and plots."""
