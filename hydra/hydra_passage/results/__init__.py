"""What the methods return, and its tables, files and plots."""
