"""One module for each command. Each only parses its arguments and prints."""
