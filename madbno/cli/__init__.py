"""The command line. Its flags are public; this code is not."""
